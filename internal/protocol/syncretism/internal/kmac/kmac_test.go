package kmac

import (
	"fmt"
	"testing"
)

func counting(from, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(from + i)
	}
	return b
}

func TestNISTSamples(t *testing.T) {
	for _, sample := range []struct {
		number, length      int
		customization, want string
	}{
		{4, 4, "My Tagged Application", "20C570C31346F703C9AC36C61C03CB64C3970D0CFC787E9B79599D273A68D2F7F69D4CC3DE9D104A351689F27CF6F5951F0103F33F4F24871024D9C27773A8DD"},
		{5, 200, "", "75358CF39E41494E949707927CEE0AF20A3FF553904C86B08F21CC414BCFD691589D27CF5E15369CBBFF8B9A4C2EB17800855D0235FF635DA82533EC6B759B69"},
		{6, 200, "My Tagged Application", "B58618F71F92E1D56C1B8C55DDD7CD188B97B4CA4D99831EB2699A837DA2E4D970FBACFDE50033AEA585F1A2708510C32D07880801BD182898FE476876FC8965"},
	} {
		got := fmt.Sprintf("%X", Sum256(counting(0x40, 32), counting(0, sample.length), sample.customization, 64))
		if got != sample.want {
			t.Errorf("sample %d: got %s, want %s", sample.number, got, sample.want)
		}
	}
}
