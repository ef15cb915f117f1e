// Package dev is for those who work on Quire: test servers, crash tests and the release builder.
//
// Its packages may import anything. Only tests, bench and testutil may import them.
package dev
