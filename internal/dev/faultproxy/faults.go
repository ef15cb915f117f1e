package faultproxy

import (
	"bytes"
	"cmp"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"time"
)

// Fault is a way for a request to go wrong that a client should get over.
type Fault string

// These can meet any request, a page of a listing included.
const (
	InternalError Fault = "500"
	BadGateway    Fault = "502" // with a web page for a body
	ServerError   Fault = "503"
	Timeout       Fault = "timeout" // waiting for the request's body
	Throttled     Fault = "429"
	Reset         Fault = "reset"      // before the server hears of the request
	Stall         Fault = "stall"      // likewise
	LostReply     Fault = "lost reply" // after the server has done as asked
)

// These meet only the requests that they fit.
const (
	CutBody       Fault = "cut body"       // the reply ends half way
	StalledBody   Fault = "stalled body"   // the reply stops half way
	CutUpload     Fault = "cut upload"     // the server gets half of the data
	GarbledUpload Fault = "garbled upload" // a bit of the data flips on the way
	IgnoredRange  Fault = "ignored range"  // B2 only, since S3's signature covers the header
	ExpiredToken  Fault = "expired token"  // B2 only
	EmptyPage     Fault = "empty page"     // that is not a listing's last
	ErrorIn200    Fault = "error in 200"   // any call that reports more than a status, but a download
)

// All returns every kind of fault.
func All() []Fault {
	return []Fault{
		InternalError, BadGateway, ServerError, Timeout, Throttled, Reset, Stall, LostReply,
		CutBody, StalledBody, CutUpload, GarbledUpload, IgnoredRange, ExpiredToken, EmptyPage, ErrorIn200,
	}
}

func isB2(r *http.Request) bool { return !strings.HasPrefix(r.Header.Get("Authorization"), "AWS4") }

// callOf names the operation that r asks for.
func callOf(r *http.Request) string {
	if isB2(r) {
		return r.Header.Get("X-Blazer-Method")
	}
	for _, parameter := range []string{"list-type", "versions", "versioning", "uploads", "uploadId", "delete"} {
		if r.URL.Query().Has(parameter) {
			return r.Method + " " + parameter
		}
	}
	return r.Method
}

func (f Fault) fits(r *http.Request) bool {
	switch call := callOf(r); f {
	case CutBody, StalledBody:
		return r.Method == http.MethodGet || r.Method == http.MethodPost
	case CutUpload, GarbledUpload:
		return r.ContentLength > 0 && (r.Method == http.MethodPut || strings.HasPrefix(call, "b2_upload_"))
	case IgnoredRange:
		return isB2(r) && r.Header.Get("Range") != ""
	case ExpiredToken:
		return isB2(r) && call != "b2_authorize_account"
	case EmptyPage:
		return call == "GET list-type" || call == "b2_list_file_names"
	case ErrorIn200:
		return r.Method == http.MethodPost || r.Method == http.MethodPut || strings.HasPrefix(call, "GET ") || call == "b2_authorize_account"
	}
	return true
}

// Refuse answers a request with an error in the form of its protocol.
func Refuse(w http.ResponseWriter, r *http.Request, status int, code, message string) {
	_, _ = io.Copy(io.Discard, r.Body)
	w.WriteHeader(status)
	if isB2(r) {
		_ = json.NewEncoder(w).Encode(map[string]any{"status": status, "code": code, "message": message})
		return
	}
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>%s</Message></Error>", code, message)
}

func (p *Proxy) inject(fault Fault, w http.ResponseWriter, r *http.Request) {
	if EmptyPage.fits(r) {
		r = p.resume(r)
	}
	switch fault {
	case InternalError:
		Refuse(w, r, http.StatusInternalServerError, "InternalError", "injected")
	case BadGateway:
		_, _ = io.Copy(io.Discard, r.Body)
		http.Error(w, "<html><body><h1>Bad Gateway</h1><hr></body></html>", http.StatusBadGateway)
	case Timeout:
		if isB2(r) {
			Refuse(w, r, http.StatusRequestTimeout, "request_timeout", "injected")
		} else {
			Refuse(w, r, http.StatusBadRequest, "RequestTimeout", "injected")
		}
	case ServerError:
		Refuse(w, r, http.StatusServiceUnavailable, "ServiceUnavailable", "injected")
	case Throttled:
		w.Header().Set("Retry-After", "0")
		Refuse(w, r, http.StatusTooManyRequests, "SlowDown", "injected")
	case ExpiredToken:
		Refuse(w, r, http.StatusUnauthorized, "expired_auth_token", "injected")
	case Stall:
		p.stall(r)
		reset(w)
	case Reset:
		reset(w)
	case LostReply:
		p.forward.ServeHTTP(httptest.NewRecorder(), r)
		reset(w)
	case CutBody, StalledBody:
		reply := httptest.NewRecorder()
		p.forward.ServeHTTP(reply, r)
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = w.Write(reply.Body.Next(reply.Body.Len() / 2))
		_ = http.NewResponseController(w).Flush()
		if fault == StalledBody {
			p.stall(r)
		}
		panic(http.ErrAbortHandler)
	case CutUpload:
		r.Body = io.NopCloser(io.LimitReader(r.Body, r.ContentLength/2))
		p.forward.ServeHTTP(httptest.NewRecorder(), r)
		reset(w)
	case GarbledUpload:
		body, _ := io.ReadAll(r.Body)
		if len(body) > 0 {
			body[len(body)/2] ^= 1
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		p.forward.ServeHTTP(w, r)
	case IgnoredRange:
		r.Header.Del("Range")
		p.forward.ServeHTTP(w, r)
	case EmptyPage:
		p.postpone(w, r)
	case ErrorIn200:
		failInside200(w, r)
	default:
		p.forward.ServeHTTP(w, r)
	}
}

func (p *Proxy) stall(r *http.Request) {
	// Only with the body read does the server notice the client leave.
	_, _ = io.Copy(io.Discard, r.Body)
	sleep(r.Context(), cmp.Or(p.opt.StallFor, time.Hour))
}

func reset(w http.ResponseWriter) {
	if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
		_ = conn.(countingConn).Conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}
}

func failInside200(w http.ResponseWriter, r *http.Request) {
	if !r.URL.Query().Has("delete") {
		Refuse(w, r, http.StatusOK, "InternalError", "injected")
		return
	}
	var asked struct {
		Object []struct {
			Fields string `xml:",innerxml"`
		}
	}
	_ = xml.NewDecoder(r.Body).Decode(&asked)
	fmt.Fprint(w, "<DeleteResult>")
	for _, object := range asked.Object {
		fmt.Fprintf(w, "<Error>%s<Code>InternalError</Code></Error>", object.Fields)
	}
	fmt.Fprint(w, "</DeleteResult>")
}

// postponed is a request kept whole, since a signed one cannot be rewritten.
type postponed struct {
	request *http.Request
	body    []byte
}

func (p *Proxy) postpone(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	p.mu.Lock()
	cursor := fmt.Sprint("after-empty-page-", len(p.postponed))
	p.postponed[cursor] = postponed{r.Clone(r.Context()), body}
	p.mu.Unlock()
	if isB2(r) {
		fmt.Fprintf(w, `{"files": [], "nextFileName": %q}`, cursor)
		return
	}
	fmt.Fprintf(w, "<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>%s</NextContinuationToken></ListBucketResult>", cursor)
}

// resume returns the request that r's cursor stands for, or else r.
func (p *Proxy) resume(r *http.Request) *http.Request {
	body, _ := io.ReadAll(r.Body)
	var b2 struct{ StartFileName string }
	_ = json.Unmarshal(body, &b2) // S3's has no body.
	p.mu.Lock()
	defer p.mu.Unlock()
	if earlier, ok := p.postponed[r.URL.Query().Get("continuation-token")+b2.StartFileName]; ok {
		token := r.Header.Get("Authorization")
		if r, body = earlier.request.Clone(r.Context()), earlier.body; isB2(r) {
			r.Header.Set("Authorization", token)
		}
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	return r
}
