package terminal

import "testing"

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`café 猫 \ "q"`:    `café 猫 \ "q"`,
		"a\x1b[2Jb\r\n\t": `a\x1b[2Jb\r\n\t`,
		"caf\xe9\x7f":     `caf\xe9\x7f`,
		"\u009b\u202egpj": `\u009b\u202egpj`,
		"\uFFFD\a":        "\uFFFD" + `\a`,
	} {
		if got := Escape(text); got != want {
			t.Errorf("Escape(%q) = %s, want %s", text, got, want)
		}
	}
}

func TestEscapeJSON(t *testing.T) {
	const want = `{"path":"é \u009b\u202e\u007f\n"}` + "\n"
	if got := EscapeJSON("{\"path\":\"é \u009b\u202e\x7f\\n\"}\n"); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
