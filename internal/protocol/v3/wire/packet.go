package wire

import (
	"crypto/aes"
	"encoding/binary"
	"fmt"
	"math"
)

const (
	// PacketHeadSize is the part of a File payload before the ciphertext.
	PacketHeadSize = 12 + NameSize
	// ReceiptSize is the payload of FileReceived.
	ReceiptSize = IDSize + 4 + NameSize + 4
	// MaxFileSize is the largest file whose one packet fits a 32-bit payload size.
	MaxFileSize = (math.MaxUint32-PacketHeadSize)/aes.BlockSize*aes.BlockSize - 1
)

// Packet describes the ciphertext in one File request.
type Packet struct {
	// CipherSize counts the whole file's ciphertext for some clients, and this packet's for others.
	CipherSize   uint32
	OriginalSize uint32
	Number       uint16
	Count        uint16
	Name         string
}

// Append appends the packet's head.
func (p Packet) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint32(b, p.CipherSize)
	b = binary.LittleEndian.AppendUint32(b, p.OriginalSize)
	b = binary.LittleEndian.AppendUint16(b, p.Number)
	b = binary.LittleEndian.AppendUint16(b, p.Count)
	return AppendName(b, p.Name)
}

// ParsePacket reads a packet's head. The numbers are valid even beside an error, so
// that a server can tell how many more packets of a refused file will come.
func ParsePacket(b [PacketHeadSize]byte) (Packet, error) {
	p := Packet{
		CipherSize:   binary.LittleEndian.Uint32(b[0:]),
		OriginalSize: binary.LittleEndian.Uint32(b[4:]),
		Number:       binary.LittleEndian.Uint16(b[8:]),
		Count:        binary.LittleEndian.Uint16(b[10:]),
	}
	var err error
	if p.Name, err = ParseName(b[12:]); err != nil {
		return p, err
	}
	if p.Number == 0 || p.Number > p.Count {
		return p, fmt.Errorf("there is no packet %d of %d", p.Number, p.Count)
	}
	return p, CheckFileName(p.Name)
}

// Receipt is the payload of FileReceived.
type Receipt struct {
	ID         ID
	CipherSize uint32
	Name       string
	Checksum   uint32
}

// Append appends the receipt.
func (r Receipt) Append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint32(append(b, r.ID[:]...), r.CipherSize)
	return binary.LittleEndian.AppendUint32(AppendName(b, r.Name), r.Checksum)
}

// ParseReceipt reads the payload of FileReceived.
func ParseReceipt(b []byte) (Receipt, error) {
	if len(b) != ReceiptSize {
		return Receipt{}, fmt.Errorf("the receipt has %d bytes, not %d", len(b), ReceiptSize)
	}
	name, err := ParseName(b[IDSize+4:][:NameSize])
	return Receipt{
		ID:         ID(b[:IDSize]),
		CipherSize: binary.LittleEndian.Uint32(b[IDSize:]),
		Name:       name,
		Checksum:   binary.LittleEndian.Uint32(b[ReceiptSize-4:]),
	}, err
}
