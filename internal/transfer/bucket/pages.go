package bucket

import (
	"context"
	"errors"
	"iter"

	"github.com/quire-backup/quire/internal/transfer/retry"
)

// Cursor is a place in a listing. The zero Cursor is its start, and as a next place its end.
type Cursor struct{ Key, ID string }

// Pages yields the rows of a listing, retrying each page by itself. An empty page does not
// end the listing, and one that leads back to an earlier page ends it with an error.
func Pages[T any](ctx context.Context, r *retry.Retrier, fetch func(Cursor) ([]T, Cursor, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		seen := map[Cursor]bool{}
		for at := (Cursor{}); ; {
			var rows []T
			var next Cursor
			err := r.Do(ctx, func() (err error) {
				rows, next, err = fetch(at)
				return err
			})
			if err == nil && seen[next] {
				err = errors.New("the store's listing goes round in a circle")
			}
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, row := range rows {
				if !yield(row, nil) {
					return
				}
			}
			if next == (Cursor{}) {
				return
			}
			at, seen[next] = next, true
		}
	}
}
