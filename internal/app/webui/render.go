package webui

import (
	"bytes"
	"embed"
	"html/template"
	"net/http"
	"strings"
	gosync "sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/app/terminal"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/sync"
)

//go:embed static templates
var assets embed.FS

// pages are parsed when the first is shown, so that no other command pays for them.
var pages = gosync.OnceValue(func() map[string]*template.Template {
	shared := template.Must(template.New("").Funcs(template.FuncMap{
		"name": terminal.Escape, "size": size, "count": human.Count[int64], "comma": humanize.Comma, "when": when, "ago": ago,
		"sentence": sentence, "hint": hint.Of, "icon": iconOf, "day": day, "short": location.Shorten,
	}).ParseFS(assets, "templates/layout.html", "templates/parts.html"))
	all := map[string]*template.Template{}
	for _, name := range []string{"status", "directory", "file", "search", "compare", "space", "restore", "task", "unlock", "error"} {
		all[name] = template.Must(template.Must(shared.Clone()).ParseFS(assets, "templates/"+name+".html"))
	}
	return all
})

// frame is what every template gets. Page is the template's own.
type frame struct {
	Name, Title string
	Place       place
	Vaults      []*vault
	Search      string
	Damage      error
	AsOf        time.Time
	Page        any
}

func (r *request) show(name, title string, page any) error {
	return r.render(http.StatusOK, name, title, page)
}

func (r *request) render(status int, name, title string, page any) error {
	var html bytes.Buffer
	if err := pages()[name].ExecuteTemplate(&html, "layout.html", frame{name, title, r.place, r.vaults, r.form.Get("q"), r.damage, r.asOf, page}); err != nil {
		return err
	}
	r.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	r.w.WriteHeader(status)
	_, _ = html.WriteTo(r.w) // Nobody is left to tell.
	return nil
}

func size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

func when(t time.Time) string { return t.Local().Format("2 Jan 2006, 15:04") }

func ago(t time.Time) string {
	switch left := time.Until(t); {
	case left > time.Minute:
		return "In " + strings.TrimSpace(humanize.RelTime(t, time.Now(), "", ""))
	case left > 0:
		return "In a moment"
	case left > -time.Minute:
		return "Just now"
	}
	return humanize.Time(t)
}

func day(t time.Time) string { return t.Local().Format("2 Jan 2006") }

// sentence makes an error safe to show. Its first word may be a name, so it keeps its case.
func sentence(err error) string { return terminal.Escape(err.Error()) }

func iconOf(e sync.Entry) string {
	switch {
	case e.Mode.IsDir():
		return "folder"
	case !e.Mode.IsRegular():
		return "link"
	case imageType(e.Path) != "":
		return "image"
	}
	return "file"
}
