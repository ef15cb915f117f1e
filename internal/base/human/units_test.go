package human

import (
	"encoding"
	"testing"
)

func check[T comparable, P interface {
	*T
	encoding.TextUnmarshaler
}](t *testing.T, good map[string]T, bad ...string) {
	t.Helper()
	for text, want := range good {
		var got T
		if err := P(&got).UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q is %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range bad {
		var got T
		if P(&got).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestSize(t *testing.T) {
	check(t, map[string]Size{"100": 100, "1k": 1024, "1.5 GB": 1_500_000_000, "500mib": 500 << 20, "2G": 2 << 30},
		"", "1,5GB", "-1", "big", "15EiB")
}

func TestRate(t *testing.T) {
	check(t, map[string]Rate{"5MiB/s": 5 << 20, "500k": 500 << 10, "1 MB/s": 1e6, "1MBps": 1e6, "8Mbit/s": 1e6, "8 Mbps": 1e6, "0": 0},
		"", "500", "5Mb/s", "1bit", "5MiB/h", "fast")
}

func TestPercent(t *testing.T) {
	check(t, map[string]Percent{"5%": 5, "0.5 %": 0.5, "100%": 100}, "", "5", "101%", "-1%", "NaN%")
}
