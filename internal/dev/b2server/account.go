package b2server

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
)

const minPartSize = 5_000_000

// Key is an application key.
type Key struct {
	Secret       string
	Capabilities []string
	// OneBucket restricts the key to the bucket. Like those that B2 makes today,
	// such a key is authorized only by version 4 of the API.
	OneBucket  bool
	NamePrefix string
}

func unauthorized() *refusal { return &refusal{http.StatusUnauthorized, "unauthorized", ""} }

func (k *Key) reaches(name string) *refusal {
	if !strings.HasPrefix(name, k.NamePrefix) {
		return unauthorized()
	}
	return nil
}

type token struct {
	key *Key
	// target is the bucket or large file of an upload token, and empty for an account's.
	target        string
	expired, busy bool
}

// AddKey makes an application key.
func (s *Server) AddKey(id string, key Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keys[id] = &key
}

// ExpireTokens does what a day's passing would: it ends every session and upload URL.
func (s *Server) ExpireTokens() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.tokens {
		t.expired = true
	}
}

func (s *Server) newToken(key *Key, target string) string {
	text := rand.Text()
	s.tokens[text] = &token{key: key, target: target}
	return text
}

func (s *Server) checkToken(r *http.Request, target, capability string) (*token, *refusal) {
	switch t := s.tokens[r.Header.Get("Authorization")]; {
	case t == nil || t.target != target:
		return nil, &refusal{http.StatusUnauthorized, "bad_auth_token", "Invalid authorization token"}
	case t.expired:
		return nil, &refusal{http.StatusUnauthorized, "expired_auth_token", "Authorization token has expired"}
	case !slices.Contains(t.key.Capabilities, capability):
		return nil, unauthorized()
	default:
		return t, nil
	}
}

func (s *Server) authorize(_ http.ResponseWriter, r *http.Request) (object, *refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id, secret, _ := r.BasicAuth()
	key, version := s.keys[id], r.PathValue("version")
	switch {
	case key == nil:
		return nil, &refusal{http.StatusUnauthorized, "bad_auth_token", ""}
	case key.Secret != secret:
		return nil, unauthorized()
	case key.OneBucket && version != "v4":
		return nil, badRequest("this key is not supported on API version %s", version)
	}
	// Addresses follow the request's, so that a client stays behind the proxy that it came through.
	base := "http://" + r.Host
	allowed := object{"capabilities": key.Capabilities, "namePrefix": orNull(key.NamePrefix)}
	storage := object{
		"apiUrl": base, "downloadUrl": base, "s3ApiUrl": base, "allowed": allowed,
		"absoluteMinimumPartSize": minPartSize, "recommendedPartSize": 100_000_000,
	}
	reply := object{"apiInfo": object{"storageApi": storage}}
	switch version {
	case "v2":
		allowed["bucketId"], allowed["bucketName"], reply = nil, nil, storage
	case "v4":
		if allowed["buckets"] = nil; key.OneBucket {
			allowed["buckets"] = []object{{"id": bucketID, "name": Bucket}}
		}
	default:
		return nil, badRequest("this server authorizes through v2 and v4 only")
	}
	reply["accountId"], reply["authorizationToken"] = accountID, s.newToken(key, "")
	return reply, nil
}

// withheld is a setting that the key may not read.
func withheld() object { return object{"isClientAuthorizedToRead": false, "value": nil} }

func orNull[T comparable](value T) any {
	var zero T
	if value == zero {
		return nil
	}
	return value
}

func (s *Server) listBuckets(req *request) (object, *refusal) {
	if req.AccountID != accountID || req.key.OneBucket && req.BucketName != Bucket && req.BucketID != bucketID {
		return nil, unauthorized()
	}
	if req.BucketName != "" && req.BucketName != Bucket {
		return object{"buckets": []object{}}, nil
	}
	return object{"buckets": []object{{
		"accountId": accountID, "bucketId": bucketID, "bucketName": Bucket, "bucketType": "allPrivate", "revision": 1,
		"bucketInfo": object{}, "corsRules": []object{}, "lifecycleRules": []object{}, "options": []string{},
		"defaultServerSideEncryption": withheld(), "fileLockConfiguration": s.lockConfiguration(req.key), "replicationConfiguration": withheld(),
	}}}, nil
}
