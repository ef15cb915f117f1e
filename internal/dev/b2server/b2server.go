// Package b2server is a strict stand-in for Backblaze B2's native API, on loopback, for tests
// and benchmarks. It has one bucket, and keeps contents on disk and the rest in memory.
package b2server

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
)

// Every server has this bucket, and this key that may do everything.
const (
	Bucket      = "quire-test"
	MasterKeyID = "master-key-id"
	MasterKey   = "master-key-secret"

	accountID = "account"
	bucketID  = "bucket-id"
)

// Options says how the server behaves. The zero value is a plain account.
type Options struct {
	// PageSize, if set, is the most rows that a page has, whatever was asked for.
	PageSize int
	// StorageCap, if set, is the most bytes that the account may hold.
	StorageCap int64
	// ObjectLock locks every uploaded version for a day, in compliance mode.
	ObjectLock bool
	// Lockable turns Object Lock on with no default retention.
	Lockable bool
}

// Server is a running stand-in.
type Server struct {
	Endpoint string

	http *httptest.Server
	dir  string
	opt  Options

	mu     sync.Mutex
	keys   map[string]*Key
	tokens map[string]*token
	// history has each name's versions, newest first; names is its keys in order, or nil if stale.
	history map[string][]*file
	names   []string
	byID    map[string]*file
	serial  int
	stored  int64
}

// Start runs a server until the test ends.
func Start(t testing.TB, opt Options) *Server {
	t.Helper()
	s, err := Launch(t.TempDir(), opt)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// Launch runs a server that keeps contents in dir, until Close.
func Launch(dir string, opt Options) (*Server, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Server{
		dir: dir, opt: opt, tokens: map[string]*token{}, history: map[string][]*file{}, byID: map[string]*file{},
		keys: map[string]*Key{MasterKeyID: {Secret: MasterKey, Capabilities: strings.Fields("listBuckets listFiles readFiles writeFiles deleteFiles readBucketRetentions readFileRetentions writeFileRetentions")}},
	}
	mux := http.NewServeMux()
	mux.Handle("GET /b2api/{version}/b2_authorize_account", handler(s.authorize))
	mux.Handle("POST /b2api/{version}/b2_authorize_account", handler(s.authorize))
	mux.Handle("POST /b2api/{version}/{call}", handler(s.call))
	mux.Handle("GET /b2api/{version}/b2_download_file_by_id", handler(s.download))
	mux.Handle("POST /upload/{target}", handler(s.upload))
	mux.Handle("GET /file/{bucket}/{name...}", handler(s.download))
	s.http = httptest.NewServer(mux)
	s.Endpoint = s.http.URL
	return s, nil
}

// URL is the address of a vault under prefix.
func (s *Server) URL(prefix string) string {
	return "b2://" + Bucket + "/" + prefix + "?endpoint=" + s.Endpoint
}

// Env is what a client needs in its environment, as NAME=value.
func (s *Server) Env() []string {
	return []string{"B2_APPLICATION_KEY_ID=" + MasterKeyID, "B2_APPLICATION_KEY=" + MasterKey}
}

// Stored is the number of bytes that the account would be billed for.
func (s *Server) Stored() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stored
}

// Close ends the server.
func (s *Server) Close() {
	s.http.CloseClientConnections()
	s.http.Close()
}

type object = map[string]any

// refusal is an error reply.
type refusal struct {
	Status  int    `json:"status"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

func badRequest(format string, args ...any) *refusal {
	return &refusal{http.StatusBadRequest, "bad_request", fmt.Sprintf(format, args...)}
}

// handler returns a JSON reply or a refusal, or neither if it has replied itself.
type handler func(http.ResponseWriter, *http.Request) (object, *refusal)

func (h handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	reply, refused := h(w, r)
	if reply == nil && refused == nil {
		return
	}
	_, _ = io.Copy(io.Discard, r.Body) // Or the client may see a reset and not the reply.
	w.Header().Set("Content-Type", "application/json")
	if refused != nil {
		w.WriteHeader(refused.Status)
		_ = json.NewEncoder(w).Encode(refused)
		return
	}
	_ = json.NewEncoder(w).Encode(reply)
}

// request has the fields of every call.
type request struct {
	AccountID, BucketID, BucketName  string
	BucketTypes                      []string
	FileID, FileName, ContentType    string
	FileInfo                         map[string]string
	PartSha1Array                    []string
	Prefix, NamePrefix               string
	StartFileName, StartFileID       string
	MaxFileCount                     int
	StartPartNumber, MaxPartCount    int
	SourceFileID, LargeFileID, Range string
	PartNumber                       int
	FileRetention                    retention

	key  *Key
	base string
}

func (s *Server) call(_ http.ResponseWriter, r *http.Request) (object, *refusal) {
	c, ok := map[string]struct {
		capability string
		inBucket   bool
		run        func(*request) (object, *refusal)
	}{
		"b2_list_buckets":                {"listBuckets", false, s.listBuckets},
		"b2_list_file_names":             {"listFiles", true, s.listNames},
		"b2_list_file_versions":          {"listFiles", true, s.listVersions},
		"b2_list_unfinished_large_files": {"listFiles", true, s.listUnfinished},
		"b2_get_upload_url":              {"writeFiles", true, s.uploadURL},
		"b2_hide_file":                   {"writeFiles", true, s.hide},
		"b2_start_large_file":            {"writeFiles", true, s.startLarge},
		"b2_get_upload_part_url":         {"writeFiles", false, s.onLarge(s.partURL)},
		"b2_list_parts":                  {"writeFiles", false, s.onLarge(s.listParts)},
		"b2_finish_large_file":           {"writeFiles", false, s.onLarge(s.finishLarge)},
		"b2_cancel_large_file":           {"writeFiles", false, s.onLarge(s.cancelLarge)},
		"b2_get_file_info":               {"readFiles", false, s.fileInfo},
		"b2_copy_file":                   {"writeFiles", false, s.copyFile},
		"b2_copy_part":                   {"writeFiles", false, s.copyPart},
		"b2_update_file_retention":       {"writeFileRetentions", false, s.updateRetention},
		"b2_delete_file_version":         {"deleteFiles", false, s.deleteVersion},
	}[r.PathValue("call")]
	if !ok {
		return nil, &refusal{http.StatusNotFound, "not_found", "no such call"}
	}
	body, err := io.ReadAll(r.Body)
	req := &request{base: "http://" + r.Host}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err == nil {
		err = decoder.Decode(req)
	}
	if err != nil {
		return nil, badRequest("%v", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	t, refused := s.checkToken(r, "", c.capability)
	if refused != nil {
		return nil, refused
	}
	if req.key = t.key; c.inBucket && req.BucketID != bucketID {
		return nil, &refusal{http.StatusBadRequest, "bad_bucket_id", "no such bucket id"}
	}
	return c.run(req)
}
