package webui

import (
	"cmp"
	"math"
	"slices"

	"github.com/quire-backup/quire/sync"
)

const (
	// The picture has up to mostTiles tiles, and is laid out as if aspect times as wide as high.
	mostTiles = 40
	aspect    = 2.0
)

type usage struct {
	Total sync.Size
	// Parts are largest first. One with no path stands for all that are too many to name.
	Parts []part
	// Costs are the dearest revisions, and Stored what all take together, if they were asked for.
	Costs  []sync.Cost
	Stored int64
}

type part struct {
	sync.Size
	// Percent is its share of the total. Its Tile has no size if it is too small to draw.
	Percent float64
	Tile    box
	Colour  int
}

// box is in percent of the picture.
type box struct{ X, Y, W, H float64 }

// Labelled is true if the box has room for words.
func (b box) Labelled() bool { return b.W > 6 && b.H > 11 }

func space(r *request) error {
	sizes, err := r.view.Sizes(r.ctx, r.place.At, r.place.Path)
	if err = r.despite(err); err != nil {
		return err
	}
	slices.SortStableFunc(sizes, func(a, b sync.Size) int { return cmp.Compare(b.Bytes, a.Bytes) })
	var page usage
	for i, s := range sizes {
		page.Total.Bytes, page.Total.Files = page.Total.Bytes+s.Bytes, page.Total.Files+s.Files
		if i <= mostTiles {
			page.Parts = append(page.Parts, part{Size: s, Colour: i % 8})
		} else {
			rest := &page.Parts[mostTiles].Size
			*rest = sync.Size{Files: rest.Files + s.Files, Bytes: rest.Bytes + s.Bytes}
		}
	}
	for i := range page.Parts {
		page.Parts[i].Percent = 100 * float64(page.Parts[i].Bytes) / float64(max(page.Total.Bytes, 1))
	}
	layTiles(page.Parts)
	if r.form.Has("history") {
		if page.Costs, page.Stored, err = r.view.Costs(r.ctx); r.despite(err) != nil {
			return err
		}
		slices.SortStableFunc(page.Costs, func(a, b sync.Cost) int { return cmp.Compare(b.Alone, a.Alone) })
		page.Costs = page.Costs[:min(len(page.Costs), mostTiles)]
	}
	return r.show("space", "Space", page)
}

// layTiles makes a squarified treemap: it fills the free box's shorter side with a strip of
// tiles, for as long as one more makes them squarer.
func layTiles(parts []part) {
	var tiles []*part
	for i := range parts {
		if parts[i].Bytes > 0 {
			tiles = append(tiles, &parts[i])
		}
	}
	free := box{W: 100 * aspect, H: 100}
	area := func(p *part) float64 { return p.Percent * 100 * aspect }
	for len(tiles) > 0 && min(free.W, free.H) > 0.01 {
		length, n, sum, best := min(free.W, free.H), 0, 0.0, math.Inf(1)
		for ; n < len(tiles); n++ {
			depth, worst := (sum+area(tiles[n]))/length, 0.0
			for _, tile := range tiles[:n+1] {
				ratio := area(tile) / depth / depth
				worst = max(worst, ratio, 1/ratio)
			}
			if worst > best {
				break
			}
			sum, best = sum+area(tiles[n]), worst
		}
		depth, along := sum/length, 0.0
		for _, tile := range tiles[:n] {
			b := box{free.X + along, free.Y, area(tile) / depth, depth}
			if free.W >= free.H {
				b = box{free.X, free.Y + along, depth, area(tile) / depth}
			}
			tile.Tile, along = box{b.X / aspect, b.Y, b.W / aspect, b.H}, along+area(tile)/depth
		}
		if tiles = tiles[n:]; free.W >= free.H {
			free.X, free.W = free.X+depth, free.W-depth
		} else {
			free.Y, free.H = free.Y+depth, free.H-depth
		}
	}
}
