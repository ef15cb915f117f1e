package manifest

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"

	"github.com/quire-backup/quire/crypt"
)

const (
	maxInlinePieces = 64
	meanListPieces  = 1024
	// MinPieceSize is the least that any piece but a file's last holds.
	MinPieceSize = 64 << 10
)

// PieceWriter collects a file's pieces, and moves a long list of them into pages.
type PieceWriter struct {
	Sink    Sink
	content Content
}

// Add appends the file's next piece.
func (w *PieceWriter) Add(ctx context.Context, piece Ref) error {
	w.content.Pieces = append(w.content.Pieces, piece)
	// The cut depends on the piece alone, so an edit to a huge file changes few pages.
	if n := len(w.content.Pieces); n == maxPageItems || n > maxInlinePieces && binary.LittleEndian.Uint16(piece.ID[:])%meanListPieces == 0 {
		return w.cut(ctx)
	}
	return nil
}

// Finish returns where the file's contents are.
func (w *PieceWriter) Finish(ctx context.Context) (Content, error) {
	switch n := len(w.content.Pieces); {
	case n > maxInlinePieces || n > 0 && len(w.content.Lists) > 0:
		if err := w.cut(ctx); err != nil {
			return Content{}, err
		}
	case n == 1:
		w.content.Pieces[0].ID = ID{}
	}
	return w.content, nil
}

func (w *PieceWriter) cut(ctx context.Context) error {
	ref, err := w.Sink.Store(ctx, appendRefs([]byte{listPage, pageVersion}, w.content.Pieces))
	w.content.Pieces, w.content.Lists = nil, append(w.content.Lists, ref)
	return err
}

// Pieces yields the pieces of a file in order, or ends with an error. Their sizes add
// up to the file's. A file's only piece gets its id from blocks.
func (e *Entry) Pieces(ctx context.Context, source Source, blocks *crypt.Blocks) iter.Seq2[Ref, error] {
	return func(yield func(Ref, error) bool) {
		left, pieces := e.Size, e.Content.Pieces
		if len(pieces) == 1 {
			only, id := pieces[0], blocks.ID(e.SHA256)
			only.ID = ID(id[:])
			yield(only, nil)
			return
		}
		wrong := fmt.Errorf("%w: the file's pieces do not add up to its size", crypt.ErrDamaged)
		for lists := e.Content.Lists; ; lists = lists[1:] {
			for _, piece := range pieces {
				if left -= int64(piece.Size); left < 0 || piece.Size == 0 || left > 0 && piece.Size < MinPieceSize {
					yield(Ref{}, wrong)
					return
				}
				if !yield(piece, nil) {
					return
				}
			}
			if len(lists) == 0 {
				break
			}
			var err error
			if pieces, err = loadList(ctx, source, lists[0]); err != nil {
				yield(Ref{}, err)
				return
			}
		}
		if left != 0 {
			yield(Ref{}, wrong)
		}
	}
}

func loadList(ctx context.Context, source Source, ref Ref) ([]Ref, error) {
	page, err := source.Load(ctx, ref, nil)
	if err != nil {
		return nil, err
	}
	d := openPage(page, listPage)
	pieces := decodeRefs(d)
	d.Require(len(pieces) > 0 && d.Len() == 0)
	return pieces, malformed(d)
}
