// Package tree is the user's files: scanning them, matching patterns, writing them back, and each system's calls.
//
// Its packages may import vault, index and base.
package tree
