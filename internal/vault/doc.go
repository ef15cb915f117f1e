// Package vault is what is stored: the key file, the log, index pages, packs and the two layouts,
// and what a machine keeps of them.
//
// Its packages may import index, transfer, backend, crypt, naming and base, and no concrete backend.
package vault
