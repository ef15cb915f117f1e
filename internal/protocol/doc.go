// Package protocol has the client and the server of each network protocol, and the object service that they carry.
//
// Its packages may import transfer, backend, backend/local and base.
package protocol
