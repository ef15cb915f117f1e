package parity

import (
	"crypto/subtle"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

// factor is what a data row is multiplied by in a parity row: an entry of a Cauchy matrix, so
// any choice of as many parity rows as there are lost bytes in a column gives those back.
func factor(parityRow, dataRow int) byte {
	return reedsolomon.Inv(byte((dataRows + parityRow) ^ dataRow))
}

// stripe is how many columns are added at once. They stay in the processor's cache meanwhile.
const stripe = 32 << 10

// accumulate adds data, which lies at a place in a table, to its parity rows. Adding it again takes it out.
func accumulate(rows []byte, width int64, data []byte, at int64) {
	var field reedsolomon.LowLevel
	placed, count := span{at, at + int64(len(data))}, int64(len(rows))/width
	columns := span{0, width}
	if at/width == (placed.to-1)/width {
		columns = placed.shift(-at / width * width)
	}
	bulk := summer{count: count, coders: map[span]reedsolomon.Encoder{}}
	defer bulk.close()
	for from := columns.from; from < columns.to; from += stripe {
		bulk.shards = bulk.shards[:0]
		var whole span
		for row := at / width; row*width < placed.to; row++ {
			s := span{from, min(from+stripe, width)}.shift(row * width).within(placed)
			if s.size() == stripe && 2*placed.size() >= 3*width {
				bulk.shards = append(bulk.shards, data[s.from-at:s.to-at])
				whole = span{row + 1 - int64(len(bulk.shards)), row + 1}
				continue
			}
			for j := int64(0); s.size() > 0 && j < count; j++ {
				field.GalMulSliceXor(factor(int(j), int(row)), data[s.from-at:s.to-at], rows[(j-row)*width+s.from:][:s.size()])
			}
		}
		for j, sum := range bulk.sums(whole) {
			into := rows[int64(j)*width+from:][:stripe]
			subtle.XORBytes(into, into, sum)
		}
	}
}

// summer works out all sums of some whole stripes in one pass, which is several times as fast as one by one.
type summer struct {
	count   int64
	coders  map[span]reedsolomon.Encoder
	shards  [][]byte
	scratch []byte
}

// sums returns those of the shards, which are from the given rows.
func (s *summer) sums(rows span) [][]byte {
	if rows.size() == 0 || s.count == 0 {
		return nil
	}
	if s.coders[rows] == nil {
		matrix := make([][]byte, s.count)
		for j := range matrix {
			for row := rows.from; row < rows.to; row++ {
				matrix[j] = append(matrix[j], factor(j, int(row)))
			}
		}
		// Neither this nor Encode can fail at these sizes.
		s.coders[rows], _ = reedsolomon.New(len(s.shards), len(matrix), reedsolomon.WithCustomMatrix(matrix), reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
	}
	if s.scratch == nil {
		s.scratch = bufpool.Get(int(s.count) * stripe)
	}
	s.shards = slices.AppendSeq(s.shards, slices.Chunk(s.scratch, stripe))
	_ = s.coders[rows].Encode(s.shards)
	return s.shards[rows.size():]
}

func (s *summer) close() { bufpool.Put(s.scratch) }

// solve returns the bytes of the lost data rows in some columns. Each of sums is one of the sound
// parity rows there, with the sound data taken out of it.
func solve(lost, sound []int, sums [][]byte) ([][]byte, error) {
	matrix := make([][]byte, len(lost))
	for j := range matrix {
		for _, row := range lost {
			matrix[j] = append(matrix[j], factor(sound[j], row))
		}
	}
	coder, err := reedsolomon.New(len(lost), len(lost), reedsolomon.WithCustomMatrix(matrix), reedsolomon.WithMaxGoroutines(1))
	if err != nil {
		return nil, err
	}
	shards := append(make([][]byte, len(lost)), sums[:len(lost)]...)
	return shards[:len(lost)], coder.ReconstructData(shards)
}
