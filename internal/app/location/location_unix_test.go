//go:build unix

package location

import (
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/base/hint"
)

func TestParse(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	t.Chdir("/")
	for text, want := range map[string]string{
		"vault/": "/vault", "./a:b": "/a:b", "/mnt/10:30": "/mnt/10:30", "~/v": "/home/me/v", "s3/v": "/s3/v",
		"file:///mnt/my%20disk/": "/mnt/my disk", "file://localhost/v": "/v",
		" S3://bucket/p/ ":                     "s3://bucket/p",
		"s3://b/p?endpoint=http://[::1]:9000":  "s3://b/p?endpoint=http://[::1]:9000",
		"v3://me@host:1/name":                  "v3://me@host:1/name",
		"peer://SESSION/Name?relay=http://r/x": "peer://session/Name",
		"SFTP://me@nas:/~/v/":                  "sftp://me@nas/~/v",
		"Rclone:My Drive:100% #1?/":            "rclone:My Drive:100% #1?",
		"rclone:nas:/":                         "rclone:nas:/",
		"syncretism://h:1/p?key=k":             "syncretism://h:1/p?key=k",
	} {
		if got, err := Parse(text); err != nil || got.String() != want {
			t.Errorf("Parse(%q) = %v, %v; want %s", text, got, err, want)
		}
	}
}

func TestAnAddressNeverBecomesADirectory(t *testing.T) {
	for text, want := range map[string]string{
		"":                                   "variable unset",
		"s3:s3.amazonaws.com/bucket/p":       "write s3://bucket/p",
		"s3:http://nas:9000/bucket":          "write 's3://bucket?endpoint=http://nas:9000'",
		"s3:host/bucket":                     "write s3://BUCKET/PREFIX",
		"s3:/bucket":                         "write s3://BUCKET/PREFIX",
		"s3//bucket":                         "write s3://BUCKET/PREFIX",
		"b2:bucket:path":                     "write b2://bucket/path",
		"pear://session/name":                "did you mean peer://session/name?",
		"gs://bucket":                        "speaks S3",
		"Me@nas:backups":                     "write sftp://Me@nas/~/backups",
		"me@nas:/srv/my vault":               "write sftp://me@nas/srv/my%20vault",
		"me@[::1]:~/v":                       "write 'sftp://me@[::1]/~/v'",
		"sftp:nas:/srv/v":                    "write sftp://nas/srv/v",
		"sftp:me@nas:v":                      "write sftp://me@nas/~/v",
		"sftp://me@nas:v":                    "write sftp://me@nas/~/v",
		"ssh://me@nas:2222/srv/v":            "write sftp://me@nas:2222/srv/v",
		"sftp//nas/v":                        "write sftp://nas/v",
		"sftp:me:hunter2@nas:/v":             "write sftp://USER@HOST",
		"sftp://me:hunter2@nas/v":            "must not hold",
		"rclone:drive":                       "rclone:REMOTE:path",
		"rclone://drive/backups":             "write rclone:drive:backups",
		"rclone:nas:~/vault":                 "not for a home",
		"rclone:nas:~":                       "not for a home",
		"rclone:-vv:x":                       "rclone:REMOTE:path",
		"rclone:b2,key=hunter2:x":            "rclone:REMOTE:path",
		"rclone::sftp,pass=hunter2:x":        "rclone:REMOTE:path",
		"remote:backups":                     "start with ./",
		`D:\vault`:                           "use a path",
		"file://mnt/usb":                     "three slashes",
		"s3://bucket/a#b":                    "%23",
		"s3://bucket/100%":                   "malformed",
		"rest:https://me:hunter2@host/":      "use a path",
		"s3:https://me:hunter2@host/b":       "write s3://BUCKET",
		"s3://id:hunter2@bucket":             "must not hold",
		"s3://id:hunter2/x@bucket":           "must not hold",
		"s3://b?secret_key=hunter2":          "must not hold",
		"s3://b?endpoint=http://a:hunter2@h": "must not hold",
	} {
		_, err := Parse(text)
		if err == nil {
			t.Errorf("%q was accepted", text)
		} else if said := err.Error() + " | " + hint.Of(err); !strings.Contains(said, want) || strings.Contains(said, "hunter2") {
			t.Errorf("Parse(%q): %s; want %q", text, said, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("s3://bucket/prefix?endpoint=x")
	f.Add("\ns3://bucket\n")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Parse(text); err == nil && (got.Dir == "") == (got.URL == nil) {
			t.Errorf("Parse(%q) = %#v", text, got)
		}
	})
}
