package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var sample = release{"1.2.0-rc.1", time.Unix(1_700_000_000, 0), map[string][]byte{
	"LICENSE": []byte("MIT"), "quire.1": []byte(".TH"), "completions/_quire": []byte("#compdef"), "docs/jobs.md": []byte("# Jobs"),
}}

func TestAReleaseHasTheExampleUnits(t *testing.T) {
	documents, err := readDocuments(os.DirFS("../../.."))
	for _, path := range []string{"LICENSE", "README.md", "docs/peers.md", "docs/examples/quire-host.service"} {
		if len(documents[path]) == 0 {
			t.Errorf("%s is missing: %v", path, err)
		}
	}
}

func packSample(t *testing.T, goos string) []member {
	t.Helper()
	files, err := sample.pack(goos, "arm64", []byte("#!/bin/sh\necho it runs\n"), []byte("notices"))
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func TestTheSystemsToolsUnpackALinuxRelease(t *testing.T) {
	dir := t.TempDir()
	for _, file := range packSample(t, "linux") {
		if err := os.WriteFile(filepath.Join(dir, file.path), file.data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	scripts := map[string]string{"tar xzf quire_1.2.0-rc.1_linux_arm64.tar.gz && cd quire_*/ && ./quire && cat LICENSE": "it runs\nMIT"}
	if _, err := exec.LookPath("dpkg-deb"); err == nil {
		scripts["dpkg-deb -f quire_1.2.0-rc.1_arm64.deb Version Architecture"] = "Version: 1.2.0~rc.1\nArchitecture: arm64"
		scripts["dpkg-deb -R *.deb root && cd root && md5sum --quiet -c DEBIAN/md5sums && usr/bin/quire && zcat usr/share/man/man1/*"] = "it runs\n.TH"
	} else {
		t.Log("THE DEBIAN PACKAGE IS NOT CHECKED: this system has no dpkg-deb")
	}
	for script, want := range scripts {
		command := exec.Command("sh", "-c", script)
		command.Dir = dir
		if out, err := command.CombinedOutput(); err != nil || strings.TrimSpace(string(out)) != want {
			t.Errorf("%s: %v\n%s", script, err, out)
		}
	}
}

func TestAWindowsReleaseIsAZip(t *testing.T) {
	data := packSample(t, "windows")[0].data
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		t.Fatal(err)
	}
	if got, err := fs.ReadFile(archive, "quire_1.2.0-rc.1_windows_arm64/quire.exe"); err != nil || !bytes.Contains(got, []byte("it runs")) {
		t.Errorf("quire.exe: %q, %v", got, err)
	}
}

func TestAReleaseIsReproducible(t *testing.T) {
	again := packSample(t, "linux")
	for i, file := range packSample(t, "linux") {
		if !bytes.Equal(file.data, again[i].data) {
			t.Errorf("%s differs between two builds", file.path)
		}
	}
}
