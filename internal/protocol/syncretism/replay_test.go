package syncretism

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"testing"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// recording is one connection between the original programs.
type recording struct {
	ToServer       hexBytes   `json:"client_to_server"`
	ToClient       hexBytes   `json:"server_to_client"`
	KEMSecret      hexBytes   `json:"kem_secret"`
	ClientMessages []hexBytes `json:"client_messages"`
	ServerMessages []hexBytes `json:"server_messages"`
}

type recordings struct {
	Secret         hexBytes
	Remote         string
	ServerFiles    map[string]hexBytes `json:"server_files"`
	ClientFiles    map[string]hexBytes `json:"client_files"`
	Classic, MLKEM recording
}

func treeOf(files map[string]hexBytes) tree {
	t := tree{}
	for name, contents := range files {
		t[name] = string(contents)
	}
	return t
}

// recordedEntropy makes the choices that one end of a recording made.
type recordedEntropy struct {
	random *bytes.Buffer
	// ours and theirs are the ML-KEM key and ciphertext, or the reverse.
	ours, theirs, secret []byte
}

func (r recording) entropy(clear []byte, ours, theirs hexBytes) recordedEntropy {
	if r.KEMSecret == nil {
		return recordedEntropy{random: bytes.NewBuffer(slices.Clone(clear))}
	}
	return recordedEntropy{bytes.NewBuffer(slices.Concat(clear, ours[:32])), ours[32:], theirs[32:], r.KEMSecret}
}

func (r recordedEntropy) Bytes(n int) []byte { return r.random.Next(n) }

func (r recordedEntropy) NewKEM() ([]byte, func([]byte) ([]byte, error), error) {
	return r.ours, r.agree, nil
}

func (r recordedEntropy) Encapsulate(public []byte) ([]byte, []byte, error) {
	secret, err := r.agree(public)
	return secret, r.ours, err
}

func (r recordedEntropy) agree(theirs []byte) ([]byte, error) {
	if !bytes.Equal(theirs, r.theirs) {
		return nil, errors.New("not the recorded key exchange")
	}
	return r.secret, nil
}

func eachRecording(t *testing.T, test func(*testing.T, recordings, recording)) {
	text, err := os.ReadFile("testdata/syncretism.json")
	must(t, err)
	var all recordings
	must(t, json.Unmarshal(text, &all))
	t.Run("classic", func(t *testing.T) { test(t, all, all.Classic) })
	t.Run("mlkem", func(t *testing.T) { test(t, all, all.MLKEM) })
}

// exchange plays one side of a recording, and compares all that comes back with the other.
func exchange(socket net.Conn, play, want []byte) error {
	defer socket.Close()
	if _, err := socket.Write(play); err != nil {
		return err
	}
	got, err := io.ReadAll(socket)
	if err == nil && !bytes.Equal(got, want) {
		err = errors.New("the bytes differ from the recording:\n" + hex.Dump(got))
	}
	return err
}

func TestServerSendsTheRecordedBytes(t *testing.T) {
	eachRecording(t, func(t *testing.T, all recordings, r recording) {
		server := serve(t, treeOf(all.ServerFiles).write(t), func(s *Server) {
			s.config.Key, s.root.names = Key(all.Secret), []string{all.Remote}
			s.entropy = r.entropy(r.ToClient[:96], r.ServerMessages[0], r.ClientMessages[1])
		})
		socket, err := net.Dial("tcp", server.address)
		must(t, err)
		must(t, exchange(socket, r.ToServer, r.ToClient))
	})
}

func TestClientSendsTheRecordedBytes(t *testing.T) {
	eachRecording(t, func(t *testing.T, all recordings, r recording) {
		listener, served := listen(t), make(chan error, 1)
		go func() {
			socket, err := listener.Accept()
			if err == nil {
				err = exchange(socket, r.ToClient, r.ToServer)
			}
			served <- err
		}()
		client := NewClient(listener.Addr().String(), Key(all.Secret), false)
		client.classic.Store(r.KEMSecret == nil)
		client.entropy = r.entropy(r.ToServer[:32], r.ClientMessages[1], r.ServerMessages[0])
		local := treeOf(all.ClientFiles).write(t)
		must(t, client.Pull(t.Context(), all.Remote+"/", local, PullOptions{}))
		must(t, <-served)
		treeOf(all.ServerFiles).check(t, local)
	})
}

func TestReplayedConnectionGetsNoFiles(t *testing.T) {
	eachRecording(t, func(t *testing.T, all recordings, r recording) {
		server := serve(t, t.TempDir(), func(s *Server) { s.config.Key = Key(all.Secret) })
		socket, err := net.Dial("tcp", server.address)
		must(t, err)
		defer socket.Close()
		_, err = socket.Write(r.ToServer)
		must(t, err)
		if got, _ := io.ReadAll(socket); len(got) > 96 {
			t.Errorf("the server sent %d bytes", len(got))
		}
		wantError(t, <-server.warnings, "do not have the same key")
	})
}
