package webui

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/sync"
)

// errEnough ends a walk that has filled its page.
var errEnough = errors.New("the page is full")

// paged gathers one page of what a walk yields.
type paged[T any] struct {
	Rows []T
	// Skip is how many rows come before the page, and Next how many before the next, or "".
	Skip int
	Next string
	seen int
}

func newPaged[T any](r *request) *paged[T] {
	skip, _ := strconv.Atoi(r.form.Get("skip")) // Anything else is the first page.
	return &paged[T]{Skip: max(skip, 0)}
}

func (p *paged[T]) add(row T) error {
	if len(p.Rows) == screenful {
		p.Next = strconv.Itoa(p.seen)
		return errEnough
	}
	if p.seen++; p.seen > p.Skip {
		p.Rows = append(p.Rows, row)
	}
	return nil
}

func (r *request) endWalk(err error) error {
	if errors.Is(err, errEnough) {
		return nil
	}
	return r.despite(err)
}

func search(r *request) error {
	page := newPaged[sync.Match](r)
	if words := strings.Trim(r.form.Get("q"), " \t\u00a0/"); words != "" {
		if len(words) > longestSearch {
			return outcome.Usagef("a search takes at most %d bytes", longestSearch)
		}
		rough, exact := patternsOf(fold(words))
		if err := r.endWalk(r.view.Find(r.ctx, "", rough, func(m sync.Match) error {
			if !exact.MatchString(fold(m.Entry.Path)) {
				return nil
			}
			return page.add(m)
		})); err != nil {
			return err
		}
	}
	return r.show("search", "Search", page)
}

const longestSearch = 1000

// fold makes letter case, and the two ways to write an accent, not matter.
func fold(text string) string { return norm.NFC.String(strings.ToLower(text)) }

// patternsOf finds the words anywhere in a name. With a * or a ?, they are the whole name. The
// vault's patterns know only bytes, so rough just narrows down what exact has to judge.
func patternsOf(words string) (rough string, exact *regexp.Regexp) {
	rough = "*"
	for _, r := range words[strings.LastIndexByte(words, '/')+1:] {
		if r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r)) {
			rough += fmt.Sprintf("[%c%c]", r, unicode.ToUpper(r))
		} else if !strings.HasSuffix(rough, "*") {
			rough += "*"
		}
	}
	if !strings.ContainsAny(words, "*?") {
		words = "*" + words + "*"
	}
	expression := strings.NewReplacer(`\*`, "[^/]*", `\?`, "[^/]", `\\`, `\\`).Replace(regexp.QuoteMeta(words))
	return strings.TrimSuffix(rough, "*") + "*", regexp.MustCompile("(^|/)" + expression + "$")
}
