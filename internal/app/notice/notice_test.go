package notice

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/http/httptest"
	"net/mail"
	"net/textproto"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/dev/check"
)

var awkward = Message{Event: Failure, Job: "home", Title: "Backup on grüße failed", Text: "<b>a</b>\n.\nBcc: x@example.org"}

func address(text string) (a Address) {
	check.OK(a.UnmarshalText([]byte(text)))
	return a
}

func TestMistakesAreExplainedWithoutTheSecret(t *testing.T) {
	for text, want := range map[string]string{
		"s3cret":                                   "not a URL",
		"mailto:me@example.org":                    "smtp://",
		"gotify://host/s3cret":                     "kind of notifier",
		"ntfy://host":                              "topic",
		"smtp://me:s3cret@host":                    "?to=",
		"smtp://me:s3cret@host?to=nobody":          "not an e-mail address",
		"smtp://me:s3cret@host?to=a@b.org&cc=c":    "only options",
		"smtp://me:s3cret/x@host?to=a@example.org": "%2F",
		"smtp://me:12/s3cret@host?to=a@b.org":      "%2F",
		"smtp://me:s3cret@host?to=a@b.org%0ABcc:c": "not an e-mail address",
	} {
		err := new(Address).UnmarshalText([]byte(text))
		if said := fmt.Sprint(err); err == nil || !strings.Contains(said+hint.Of(err), want) || strings.Contains(said, "s3cret") {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestNtfy(t *testing.T) {
	heard := make(chan string, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, token, _ := r.BasicAuth()
		title := check.Must(new(mime.WordDecoder).DecodeHeader(r.Header.Get("Title")))
		heard <- strings.Join([]string{r.Method, r.URL.Path, token, r.Header.Get("Priority"), title, string(check.Must(io.ReadAll(r.Body)))}, "|")
	}))
	defer server.Close()
	check.OK(address(" NTFY+http://:tk_1@"+server.Listener.Addr().String()+"/backups/ ").Send(t.Context(), awkward))
	if got := <-heard; got != "POST|/backups|tk_1|high|"+awkward.Title+"|"+awkward.Text {
		t.Error(got)
	}
}

func TestARedirectIsNoDelivery(t *testing.T) {
	server := httptest.NewServer(http.RedirectHandler("/login", http.StatusFound))
	defer server.Close()
	if err := address(server.URL).Send(t.Context(), awkward); err == nil || !strings.Contains(err.Error(), "302") {
		t.Errorf("got %v", err)
	}
}

func TestAPingKeepsItsQueryAndIsSentAgain(t *testing.T) {
	heard := make(chan string, 3)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if heard <- r.RequestURI; len(heard) == 1 {
			panic(http.ErrAbortHandler)
		}
	}))
	defer server.Close()
	var ping Ping
	check.OK(ping.UnmarshalText([]byte(server.URL + "/key/slug/?create=1")))
	check.OK(ping.Send(t.Context(), Fail, ""))
	if first, second := <-heard, <-heard; first != "/key/slug/fail?create=1" || second != first {
		t.Errorf("got %s and %s", first, second)
	}
}

// serveMail takes one letter, and sends all that the client said.
func serveMail(listener net.Listener, startTLS *tls.Config, heard chan<- []string) {
	plain := check.Must(listener.Accept())
	defer plain.Close()
	conn := textproto.NewConn(plain)
	var said []string
	for reply := "220 ready"; conn.PrintfLine("%s", reply) == nil; {
		if reply == "220 shake hands" {
			conn, startTLS = textproto.NewConn(tls.Server(plain, startTLS)), nil
		}
		line, err := conn.ReadLine()
		if err != nil {
			break
		}
		said, reply = append(said, line), "250 ok"
		switch verb, _, _ := strings.Cut(line, " "); verb {
		case "EHLO":
			if reply = "250-hello\r\n250 AUTH PLAIN"; startTLS != nil {
				reply = "250-hello\r\n250 STARTTLS"
			}
		case "STARTTLS":
			reply = "220 shake hands"
		case "AUTH":
			reply = "235 welcome"
		case "DATA":
			check.OK(conn.PrintfLine("354 go on"))
			said = append(said, "letter:"+string(check.Must(conn.ReadDotBytes())))
		case "QUIT":
			reply = "221 bye"
		}
	}
	heard <- said
}

func TestEmail(t *testing.T) {
	listener, heard := check.Must(net.Listen("tcp", "127.0.0.1:0")), make(chan []string, 1)
	defer listener.Close()
	go serveMail(listener, nil, heard)
	check.OK(address(fmt.Sprintf("smtp://me@example.org:p%%2Fw@%s?to=a+b@example.org,c@example.org", listener.Addr())).Send(t.Context(), awkward))
	said := strings.Join(<-heard, "\n")
	for _, want := range []string{
		base64.StdEncoding.EncodeToString([]byte("\x00me@example.org\x00p/w")), "MAIL FROM:<me@example.org>", "RCPT TO:<a+b@example.org>", "RCPT TO:<c@example.org>",
	} {
		if !strings.Contains(said, want) {
			t.Errorf("no %s in:\n%s", want, said)
		}
	}
	_, text, _ := strings.Cut(said, "letter:")
	letter := check.Must(mail.ReadMessage(strings.NewReader(text)))
	subject, body := check.Must(new(mime.WordDecoder).DecodeHeader(letter.Header.Get("Subject"))), check.Must(io.ReadAll(letter.Body))
	if subject != awkward.Title || !strings.HasPrefix(string(body), awkward.Text) || letter.Header.Get("Bcc") != "" {
		t.Error(text)
	}
}

func TestASilentServerIsGivenUp(t *testing.T) {
	listener := check.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	for _, form := range []string{"http://%s/s3cret", "ntfy+http://%s/s3cret", "smtp://%s?to=a@example.org"} {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		err := address(fmt.Sprintf(form, listener.Addr())).Send(ctx, awkward)
		if cancel(); err == nil || err.Error() != "it did not answer in time" {
			t.Errorf("%s: got %v", form, err)
		}
	}
}
