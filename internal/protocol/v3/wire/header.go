// Package wire holds the messages and ciphers of the encrypted file backup protocol,
// version 3, and of Quire's extension to it.
//
// The protocol's own cryptography is weak: RSA-1024, CBC under a zero IV, no MAC and no
// server authentication. It is here for compatibility, and nothing else may use it.
package wire

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
)

// Version is the first field of every message after the id.
const Version = 3

// Code says what a message is.
type Code uint16

// Requests.
const (
	Register       Code = 1025
	PublicKey      Code = 1026
	Reconnect      Code = 1027
	File           Code = 1028
	ChecksumRight  Code = 1029
	ChecksumResend Code = 1030
	ChecksumGiveUp Code = 1031
)

// Responses.
const (
	Registered   Code = 1600
	NameTaken    Code = 1601
	KeyAccepted  Code = 1602
	FileReceived Code = 1603
	Acknowledged Code = 1604
	Reconnected  Code = 1605
	Unknown      Code = 1606
	Failure      Code = 1607
)

// The extension. A server sends its codes only in answer to its requests.
const (
	// Probe has no payload, because some servers would read one as the next header.
	Probe         Code = 1100
	Extend        Code = 1101
	ClientRecord  Code = 1102
	ProbeAnswered Code = 1700
	ServerRecord  Code = 1701
)

// IDSize is the length of an ID.
const IDSize = 16

// ID names a client. It travels in the clear, so it proves nothing.
type ID [IDSize]byte

// String returns 32 lower-case hex digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// ParseID reads 32 hex digits in either case.
func ParseID(s string) (ID, error) {
	raw, err := hex.DecodeString(s)
	if err != nil || len(raw) != IDSize {
		return ID{}, errors.New("the id is not 32 hex digits")
	}
	return ID(raw), nil
}

// Header starts a message. A response has no ID.
type Header struct {
	ID      ID
	Version byte
	Code    Code
	Size    uint32
}

const responseHeaderSize = 7

// AppendRequest appends the header of a request with size bytes of payload.
func AppendRequest(b []byte, id ID, code Code, size int64) []byte {
	return appendHeader(append(b, id[:]...), code, size)
}

// AppendResponse appends the header of a response with size bytes of payload.
func AppendResponse(b []byte, code Code, size int) []byte {
	return appendHeader(b, code, int64(size))
}

func appendHeader(b []byte, code Code, size int64) []byte {
	b = binary.LittleEndian.AppendUint16(append(b, Version), uint16(code))
	return binary.LittleEndian.AppendUint32(b, uint32(size))
}

// ReadRequest reads a request's header. It returns io.EOF only between messages.
// The caller checks the version, since it must still answer.
func ReadRequest(r io.Reader) (Header, error) {
	var b [IDSize + responseHeaderSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return Header{}, err
	}
	h := parseHeader(b[IDSize:])
	h.ID = ID(b[:IDSize])
	return h, nil
}

// ErrVersion is a response in another protocol, or another version of this one.
var ErrVersion = errors.New("the server does not speak version 3 of the backup protocol")

// ReadResponse reads a response's header.
func ReadResponse(r io.Reader) (Header, error) {
	var b [responseHeaderSize]byte
	if _, err := io.ReadFull(r, b[:]); err != nil {
		return Header{}, err
	}
	h := parseHeader(b[:])
	if h.Version != Version {
		return Header{}, fmt.Errorf("%w: it answered with version %d", ErrVersion, h.Version)
	}
	return h, nil
}

func parseHeader(b []byte) Header {
	return Header{
		Version: b[0],
		Code:    Code(binary.LittleEndian.Uint16(b[1:])),
		Size:    binary.LittleEndian.Uint32(b[3:]),
	}
}
