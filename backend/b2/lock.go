package b2

import (
	"context"
	"errors"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

var _ bucket.Locker = (*store)(nil)

const compliance, governance = "compliance", "governance"

// guarded is a setting that B2 shows only to a key with the capability.
type guarded[T any] struct {
	IsClientAuthorizedToRead bool
	Value                    T
}

// described is what blazer leaves out of a file's description.
type described struct {
	FileRetention guarded[struct {
		Mode                 string
		RetainUntilTimestamp int64
	}]
}

// lock is nil if the key may not read it.
func (d described) lock() *bucket.Lock {
	switch r := d.FileRetention; {
	case !r.IsClientAuthorizedToRead:
		return nil
	case r.Value.Mode == "":
		return &bucket.Lock{}
	default:
		return &bucket.Lock{Until: time.UnixMilli(r.Value.RetainUntilTimestamp), Compliance: r.Value.Mode == compliance}
	}
}

func (s *store) lacks(verb, name, capability string) error {
	return hint.Errorf(backend.ErrDenied, "%s: the application key lacks %s", s.cannot(verb, name), capability)
}

// LocksForCompliance implements bucket.Locker.
func (s *store) LocksForCompliance(ctx context.Context) (bool, error) {
	const verb = "ask about the locks of"
	var reply struct {
		Buckets []struct {
			FileLockConfiguration guarded[struct {
				IsFileLockEnabled bool
				DefaultRetention  struct{ Mode string }
			}]
		}
	}
	err := s.retry.Do(ctx, func() error {
		return s.post(ctx, verb, "", "b2_list_buckets", fields{"accountId": *s.account.Load(), "bucketName": s.cfg.Bucket}, &reply)
	})
	if err != nil {
		return false, err
	}
	if len(reply.Buckets) != 1 {
		return false, s.noBucket()
	}
	switch setting := reply.Buckets[0].FileLockConfiguration; {
	case !setting.IsClientAuthorizedToRead:
		return false, s.lacks(verb, "", "readBucketRetentions")
	case !setting.Value.IsFileLockEnabled:
		return false, hint.Errorf(errors.ErrUnsupported, "the bucket %s does not have Object Lock", s.cfg.Bucket)
	default:
		return setting.Value.DefaultRetention.Mode == compliance, nil
	}
}

// LockOf implements bucket.Locker. A listing gives every lock that the key may read.
func (s *store) LockOf(_ context.Context, v bucket.Version) (bucket.Lock, error) {
	return bucket.Lock{}, s.lacks("ask about the lock of", v.Name, "readFileRetentions")
}

// SetLock implements bucket.Locker.
func (s *store) SetLock(ctx context.Context, v bucket.Version, lock bucket.Lock) error {
	retention := fields{"mode": governance, "retainUntilTimestamp": lock.Until.UnixMilli()}
	if lock.Compliance {
		retention["mode"] = compliance
	}
	return s.retry.Do(ctx, func() error {
		return s.post(ctx, "lock", v.Name, "b2_update_file_retention", fields{"fileId": v.ID, "fileName": string(s.prefix) + v.Name, "fileRetention": retention}, nil)
	})
}
