// Package transfer moves bytes to and from a store: retries, limits, concurrency, HTTP, and what buckets share.
//
// Its packages may import backend and base.
package transfer
