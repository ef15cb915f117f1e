package parity

import "github.com/klauspost/reedsolomon"

// factor is what a data row is multiplied by in a parity row: an entry of a Cauchy matrix, so
// any choice of as many parity rows as there are lost bytes in a column gives those back.
func factor(parityRow, dataRow int) byte {
	return reedsolomon.Inv(byte((dataRows + parityRow) ^ dataRow))
}

// accumulate adds data, which lies at a place in a table, to its parity rows. Adding it again takes it out.
func accumulate(rows []byte, width int64, data []byte, at int64) {
	// A band of the rows stays in the processor's cache while every row of data passes over it.
	const band = 16 << 10
	var field reedsolomon.LowLevel
	placed := span{at, at + int64(len(data))}
	columns := span{0, width}
	if at/width == (placed.to-1)/width {
		columns = placed.shift(-at / width * width)
	}
	for from := columns.from; from < columns.to; from += band {
		for row := at / width; row*width < placed.to; row++ {
			s := span{from, min(from+band, width)}.shift(row * width).within(placed)
			for j := int64(0); s.size() > 0 && j*width < int64(len(rows)); j++ {
				field.GalMulSliceXor(factor(int(j), int(row)), data[s.from-at:s.to-at], rows[(j-row)*width+s.from:][:s.size()])
			}
		}
	}
}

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
