// Package systems has the tests that run Quire's builds for other systems, under Wine and
// QEMU. ".ci/run systems" builds the programs and runs them.
package systems
