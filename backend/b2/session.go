package b2

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/Backblaze/blazer/base"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
)

// call makes one attempt at a request, with a session that is renewed if it has expired.
func (s *store) call(ctx context.Context, verb, name string, do func(*exchange, *base.Bucket) error) error {
	for renewed := false; ; renewed = true {
		session, err := s.authorized(ctx)
		if err != nil {
			return err
		}
		x := &exchange{Context: ctx}
		err = s.explain(verb, name, x, do(x, session))
		if !errors.Is(err, errExpired) {
			return err
		}
		s.sessionMu.Lock()
		if s.session == session {
			s.session = nil
		}
		s.sessionMu.Unlock()
		if renewed {
			return err
		}
	}
}

// retried is call with as many attempts as it may take.
func (s *store) retried(ctx context.Context, verb, name string, do func(*exchange, *base.Bucket) error) error {
	return s.retry.Do(ctx, func() error { return s.call(ctx, verb, name, do) })
}

func (s *store) authorized(ctx context.Context) (_ *base.Bucket, err error) {
	s.sessionMu.Lock()
	defer s.sessionMu.Unlock()
	if s.session == nil {
		s.session, err = s.authorize(ctx)
	}
	return s.session, err
}

// grant is what version 4 of the API says that a key may reach.
type grant struct {
	AccountID string
	APIInfo   struct {
		StorageAPI struct {
			Allowed struct {
				Buckets    []grantedBucket
				NamePrefix string
			}
		}
	}
}

type grantedBucket struct{ ID, Name string }

func (s *store) authorize(ctx context.Context) (*base.Bucket, error) {
	var granted grant
	x := &exchange{Context: ctx, alsoDecode: &granted}
	options := []base.AuthOption{base.SetAPIBase(s.cfg.Endpoint), base.Transport(adapter{s.Transport}), base.UserAgent("quire")}
	if s.cfg.testMode {
		options = append(options, base.FailSomeUploads(), base.ExpireSomeAuthTokens())
	}
	account, err := base.AuthorizeAccount(x, s.cfg.KeyID, s.cfg.Key, options...)
	if err = s.explain("open", "", x, err); errors.Is(err, backend.ErrDenied) {
		return nil, hint.With(hint.Errorf(backend.ErrDenied, "B2 refused the application key"), keyAdvice)
	}
	if err != nil {
		return nil, err
	}
	s.account.Store(&granted.AccountID)
	allowed := granted.APIInfo.StorageAPI.Allowed
	if !strings.HasPrefix(string(s.prefix), allowed.NamePrefix) {
		return nil, hint.With(hint.Errorf(backend.ErrDenied, "the application key reaches only names that start with %q", allowed.NamePrefix),
			"put the vault under b2://%s/%s", s.cfg.Bucket, allowed.NamePrefix)
	}

	x = &exchange{Context: ctx}
	// Bucket names are not case-sensitive.
	named := func(b grantedBucket) bool { return strings.EqualFold(b.Name, s.cfg.Bucket) }
	if i := slices.IndexFunc(allowed.Buckets, named); i >= 0 {
		// blazer makes a Bucket only from a listing, which such a key may not be allowed and has no need of.
		b := allowed.Buckets[i]
		if x.known, err = json.Marshal(map[string][]map[string]string{"buckets": {{"bucketId": b.ID, "bucketName": b.Name}}}); err != nil {
			return nil, err
		}
	} else if len(allowed.Buckets) > 0 && !slices.ContainsFunc(allowed.Buckets, func(b grantedBucket) bool { return b.Name == "" }) {
		return nil, hint.With(hint.Errorf(backend.ErrDenied, "the application key is for the bucket %q, not %s", allowed.Buckets[0].Name, s.cfg.Bucket), keyAdvice)
	}
	buckets, err := account.ListBuckets(x, s.cfg.Bucket)
	if err != nil {
		return nil, s.explain("find", "", x, err)
	}
	for _, b := range buckets {
		if strings.EqualFold(b.Name, s.cfg.Bucket) {
			return b, nil
		}
	}
	return nil, s.noBucket()
}

func (s *store) noBucket() error {
	return hint.With(hint.Errorf(backend.ErrNoBucket, "this B2 account has no bucket named %s", s.cfg.Bucket), "check its name, or create it first")
}

func (s *store) cannot(verb, name string) string {
	return fmt.Sprintf("cannot %s b2://%s/%s%s", verb, s.cfg.Bucket, s.prefix, name)
}
