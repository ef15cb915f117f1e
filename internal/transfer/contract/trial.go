package contract

import "context"

// Candid is a backend that knows where its server falls short in ways that no trial would show.
type Candid interface {
	// Caveats returns a sentence for each. It is called after something has been written.
	Caveats(ctx context.Context) []string
}

// Tidier is a backend whose Delete leaves empty directories behind.
type Tidier interface {
	// RemoveEmpty removes dir and the directories in it if they hold no file. Nothing else may be writing there.
	RemoveEmpty(ctx context.Context, dir string) error
}

// ScratchPrefix starts the names of the objects with which a store is tried out. They are no part of a vault.
const ScratchPrefix = ".quire-doctor-"
