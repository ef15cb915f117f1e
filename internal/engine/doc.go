// Package engine has one package for each job that is done to a vault, and session, which they all start from.
//
// Its packages may import tree, vault, index, transfer, backend, crypt, naming and base, and no concrete backend.
package engine
