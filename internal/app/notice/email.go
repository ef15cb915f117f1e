package notice

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/wneessen/go-mail"

	"github.com/quire-backup/quire/internal/base/hint"
)

func email(u *url.URL, more ...mail.Option) (func(context.Context, Message) error, error) {
	// In an address, a plus is a plus.
	query, err := url.ParseQuery(strings.ReplaceAll(u.RawQuery, "+", "%2B"))
	if err != nil {
		return nil, errors.New("the URL is malformed after its '?'")
	}
	for name := range query {
		if name != "to" && name != "from" {
			return nil, errors.New(`the only options of e-mail are "to" and "from"`)
		}
	}
	if query.Get("to") == "" {
		return nil, hint.With(errors.New("the e-mail has nobody to go to"), "add ?to=ADDRESS")
	}
	to := strings.Split(strings.Join(query["to"], ","), ",")
	from := to[0]
	if strings.Contains(u.User.Username(), "@") {
		from = u.User.Username()
	}
	addressed := func() (*mail.Msg, error) {
		letter := mail.NewMsg(mail.WithNoDefaultUserAgent())
		return letter, cmp.Or(letter.To(to...), letter.From(cmp.Or(query.Get("from"), from)))
	}
	if _, err := addressed(); err != nil {
		return nil, fmt.Errorf("not an e-mail address: %w", err)
	}
	return func(ctx context.Context, m Message) error {
		letter, err := addressed()
		if err != nil {
			return err
		}
		letter.Subject(m.Title)
		letter.SetBodyString(mail.TypeTextPlain, m.Text+"\n")
		client, err := mail.NewClient(u.Hostname(), append(smtpOptions(u), more...)...)
		if err != nil {
			return err
		}
		// Once it is connected, the library goes by its own timeout and not by ctx.
		sent := make(chan error, 1)
		go func() { sent <- client.DialAndSendWithContext(ctx, letter) }()
		select {
		case err := <-sent:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}, nil
}

// smtpOptions insist on TLS, unless the server is this machine.
func smtpOptions(u *url.URL) []mail.Option {
	port, secure, auth := "587", mail.WithTLSPolicy(mail.TLSMandatory), mail.SMTPAuthAutoDiscover
	switch {
	case u.Scheme == "smtps":
		port, secure = "465", mail.WithSSL()
	case strings.EqualFold(u.Hostname(), "localhost") || net.ParseIP(u.Hostname()).IsLoopback():
		port, secure, auth = "25", mail.WithTLSPolicy(mail.NoTLS), mail.SMTPAuthPlainNoEnc
	}
	number, _ := strconv.Atoi(cmp.Or(u.Port(), port)) // The library refuses one that is out of range.
	options := []mail.Option{secure, mail.WithPort(number), mail.WithTimeout(Patience)}
	if password, ok := u.User.Password(); ok {
		options = append(options, mail.WithSMTPAuth(auth), mail.WithUsername(u.User.Username()), mail.WithPassword(password))
	}
	return options
}
