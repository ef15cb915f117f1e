package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf8"

	"github.com/quire-backup/quire/internal/app/secret"
	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/keychain"
)

// passphrase is one that the person gave, and how.
type passphrase struct {
	text string
	// origin names the source in a sentence.
	origin string
}

const (
	fromPrompt = "the prompt"
	fromStore  = "the saved passphrase"
)

// typedOrSaved is false for the sources that scripts use.
func (p passphrase) typedOrSaved() bool { return p.origin == fromPrompt || p.origin == fromStore }

func (a *app) savedPassphrases() (secret.Store, error) {
	dir, err := a.configDir()
	return secret.Store{Dir: filepath.Join(dir, "passphrases"), Keychain: keychain.System()}, err
}

// statedPassphrase reads the file, the command or the variable. Its text is empty if there is none.
func (a *app) statedPassphrase(ctx context.Context, t *target) (p passphrase, err error) {
	switch {
	case t.PassphraseFile != "":
		p.origin = t.PassphraseFile
		p.text, err = secret.FromFile(t.PassphraseFile)
	case t.PassphraseCommand != "":
		p.origin = "the passphrase command"
		p.text, err = secret.FromCommand(ctx, t.PassphraseCommand, a.stderr)
	default:
		p.origin = "QUIRE_PASSPHRASE"
		p.text, err = passphraseVariable(p.origin, cmp.Or(t.Env[p.origin], os.Getenv(p.origin)))
	}
	return p, err
}

func passphraseVariable(name, text string) (string, error) {
	if text != "" {
		return secret.FromText(text, name)
	}
	return "", nil
}

// findPassphrase goes through the sources for the existing vault with the given id.
func (a *app) findPassphrase(ctx context.Context, t *target, id string) (passphrase, error) {
	if p, err := a.statedPassphrase(ctx, t); err != nil || p.text != "" {
		return p, err
	}
	if a.askAnew {
		return a.askPassphrase(ctx, t)
	}
	store, err := a.savedPassphrases()
	var text string
	if err == nil {
		text, err = store.Load(ctx, id)
	}
	switch {
	case err == nil:
		return passphrase{text, fromStore}, nil
	case errors.Is(err, secret.ErrNotSaved):
	case !a.interactive() || ctx.Err() != nil:
		return passphrase{}, err
	default:
		a.warnf("%v", err)
	}
	return a.askPassphrase(ctx, t)
}

func (a *app) askPassphrase(ctx context.Context, t *target) (passphrase, error) {
	text, err := a.ask(ctx, "Passphrase for "+t.typed+": ", true)
	if errors.Is(err, terminal.ErrAbsent) {
		return passphrase{}, hint.With(fmt.Errorf("%s needs a passphrase, and %w", t.typed, err),
			"give --passphrase-file, --passphrase-command or QUIRE_PASSPHRASE, or save it first with: quire key save")
	}
	return passphrase{text, fromPrompt}, err
}

// explainWrong says which source held the passphrase that err refuses.
func (p passphrase) explainWrong(err error) error {
	switch {
	case p.text != strings.TrimSpace(p.text):
		return hint.With(err, "the one from %s starts or ends with a space, which counts as part of it", p.origin)
	case p.origin == fromStore:
		return hint.With(err, "the saved one no longer opens this vault; replace it with: quire key save")
	case p.origin == fromPrompt:
		return err
	}
	return hint.With(err, "it came from %s", p.origin)
}

// firstPassphrase is for a vault that is being made. The usual sources count, so that one
// command line serves for the first backup and all later ones.
func (a *app) firstPassphrase(ctx context.Context, t *target) (string, error) {
	if a.newPassphraseFile == "" {
		if p, err := a.statedPassphrase(ctx, t); err != nil || p.text != "" {
			a.warnOfNew(p.text)
			return p.text, err
		}
	}
	if a.newPassphraseFile == "" && os.Getenv("QUIRE_NEW_PASSPHRASE") == "" && a.interactive() {
		a.notef("A new vault at %s needs a passphrase. If you lose it, nobody can open the backups.", t.place.String())
	}
	return a.newPassphrase(ctx, "--passphrase-file, --passphrase-command or QUIRE_PASSPHRASE")
}

// newPassphrase reads one to be set. sources are what to suggest if nobody can be asked.
func (a *app) newPassphrase(ctx context.Context, sources string) (text string, err error) {
	if a.newPassphraseFile != "" {
		text, err = secret.FromFile(a.newPassphraseFile)
	} else if text, err = passphraseVariable("QUIRE_NEW_PASSPHRASE", os.Getenv("QUIRE_NEW_PASSPHRASE")); err == nil && text == "" {
		text, err = a.askNewPassphrase(ctx)
	}
	if errors.Is(err, terminal.ErrAbsent) {
		return "", hint.With(fmt.Errorf("a new passphrase is needed, and %w", err), "give %s", sources)
	}
	a.warnOfNew(text)
	return text, err
}

// shortPassphrase is the least number of characters that draws no warning.
const shortPassphrase = 10

// warnOfNew says what is unwise about a passphrase that is being set.
func (a *app) warnOfNew(text string) {
	if text != "" && utf8.RuneCountInString(text) < shortPassphrase {
		a.warnf("the new passphrase has fewer than %d characters, and whoever holds the storage can try guesses without limit; quire passwd sets a longer one", shortPassphrase)
	}
	if text != strings.TrimSpace(text) {
		a.warnf("the new passphrase starts or ends with a space, which counts as part of it")
	}
}

func (a *app) askNewPassphrase(ctx context.Context) (string, error) {
	text, err := a.ask(ctx, "New passphrase (or Enter to have one made): ", true)
	if err != nil {
		return "", err
	}
	if text == "" {
		return a.offerPassphrase(ctx)
	}
	again, err := a.ask(ctx, "The same again: ", true)
	switch {
	case err != nil:
		return "", err
	case again != text:
		return "", errors.New("the two passphrases differ; nothing was changed")
	}
	return secret.FromText(text, "the passphrase")
}

// offerPassphrase shows a generated one in the prompt, which goes to the terminal and never to a log.
func (a *app) offerPassphrase(ctx context.Context) (string, error) {
	text := secret.Generate()
	kept, err := a.confirm(ctx, "Your passphrase is  "+text+"  Have you written it down?")
	if err == nil && !kept {
		err = errors.New("the passphrase was not confirmed; nothing was changed")
	}
	return text, err
}
