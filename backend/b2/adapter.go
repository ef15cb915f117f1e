package b2

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/quire-backup/quire/internal/transfer/httpclient"
)

// maxReply is far above a page of a thousand of the longest names.
const maxReply = 32 << 20

// exchange is the context of a call through blazer, and collects what blazer does not pass on.
type exchange struct {
	context.Context
	// known, if set, is the reply, and no request is sent.
	known []byte
	// instead, if set, is the call to make, and version the id of the file to download.
	instead, version string
	// alsoSend is added to the request's fields, or is all of them for another call.
	alsoSend map[string]any
	// alsoDecode, if set, is filled from a successful reply.
	alsoDecode any

	header http.Header
	err    error
}

type exchangeKey struct{}

func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

// adapter stands between blazer and the network.
type adapter struct{ wire *httpclient.Transport }

func (a adapter) RoundTrip(req *http.Request) (*http.Response, error) {
	x := req.Context().Value(exchangeKey{}).(*exchange)
	if x.known != nil {
		return &http.Response{StatusCode: http.StatusOK, Request: req, Body: io.NopCloser(bytes.NewReader(x.known))}, nil
	}
	// blazer speaks version 3, which refuses to authorize the bucket keys that are made today.
	if stem, ok := strings.CutSuffix(req.URL.Path, "/v3/b2_authorize_account"); ok && req.Header.Get("X-Blazer-Method") == "b2_authorize_account" {
		req = req.Clone(x)
		req.URL.Path = stem + "/v4/b2_authorize_account"
	}
	req, err := withFields(x.redirect(req), x.alsoSend)
	if err != nil {
		return nil, err
	}
	resp, err := a.wire.Do(req)
	if x.err = err; err != nil {
		return nil, err
	}
	x.header = resp.Header
	if resp.StatusCode < 300 && req.Header.Get("X-Blazer-Method") == "b2_download_file_by_name" {
		return resp, nil
	}
	// Read here, a reply that is cut short is a broken connection and not a refusal with no reason.
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxReply))
	if x.err = err; err != nil {
		return nil, err
	}
	if x.alsoDecode != nil && resp.StatusCode == http.StatusOK {
		if err := json.Unmarshal(body, x.alsoDecode); err != nil {
			return nil, err
		}
	}
	if field := proof(req.Header.Get("X-Blazer-Method")); resp.StatusCode == http.StatusOK && !has(body, field) {
		return nil, fmt.Errorf("it lacks %q", field)
	}
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, nil
}

// redirect turns req into the call that blazer lacks, if one is wanted.
func (x *exchange) redirect(req *http.Request) *http.Request {
	switch {
	case x.instead != "":
		req = req.Clone(x)
		req.URL.Path, req.Body = path.Join(path.Dir(req.URL.Path), x.instead), io.NopCloser(strings.NewReader("{}"))
		req.Header.Set("X-Blazer-Method", x.instead)
	case x.version != "":
		req = req.Clone(x)
		stem, _, _ := strings.Cut(req.URL.Path, "/file/")
		req.URL.Path, req.URL.RawPath, req.URL.RawQuery = stem+"/b2api/v3/b2_download_file_by_id", "", "fileId="+url.QueryEscape(x.version)
	}
	return req
}

// withFields returns req with more fields in its JSON body.
func withFields(req *http.Request, more map[string]any) (*http.Request, error) {
	if more == nil {
		return req, nil
	}
	defer req.Body.Close()
	fields := maps.Clone(more)
	if err := json.NewDecoder(req.Body).Decode(&fields); err != nil {
		return nil, err
	}
	body, err := json.Marshal(fields)
	req = req.Clone(req.Context())
	req.Body, req.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	return req, err
}

// proof is a field that a true reply to a call has. blazer takes any JSON at all for
// success, or for a listing of nothing.
func proof(call string) string {
	switch call {
	case "b2_list_file_names", "b2_list_file_versions", "b2_list_unfinished_large_files":
		return "files"
	case "b2_authorize_account", "b2_get_upload_url", "b2_get_upload_part_url":
		return "authorizationToken"
	case "b2_list_buckets":
		return "buckets"
	case "b2_list_parts":
		return "parts"
	}
	return "fileId"
}

// has reports whether body is a JSON object with a list or a string under field.
func has(body []byte, field string) bool {
	var fields map[string]json.RawMessage
	return json.Unmarshal(body, &fields) == nil && bytes.IndexAny(fields[field], `["`) == 0
}
