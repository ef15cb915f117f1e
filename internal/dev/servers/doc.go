// Package servers runs other people's servers on loopback, on Linux, for tests and benchmarks.
// The programs must be on PATH; ".ci/run servers" installs them and runs this package's tests.
package servers
