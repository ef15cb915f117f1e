// Package opaque lets a public struct carry a value that only this module can reach.
package opaque

// Value is embedded in the struct under an unexported alias.
type Value struct{ held any }

func (v Value) get() any      { return v.held }
func (v *Value) set(held any) { v.held = held }

// Get returns what carrier was given, or nil.
func Get(carrier interface{ get() any }) any { return carrier.get() }

// Set gives carrier a value.
func Set(carrier interface{ set(any) }, held any) { carrier.set(held) }
