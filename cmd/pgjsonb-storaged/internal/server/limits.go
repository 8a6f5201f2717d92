package server

import "time"

// DefaultMaxClients is far above the processes of a large site.
const DefaultMaxClients = 4096

// The limits on a connection. docs/operating.md lists them for users.
const (
	// A frame holds one record at most. Until a client has registered, a far smaller
	// bound turns away whatever is not ZEO at once.
	maxFrame         = 512 << 20
	maxGreetingFrame = 64 << 10

	maxGreeting   = 1024 // connections beyond the clients' number, which can still be told why they are refused
	maxIterators  = 64   // of each kind
	maxBackground = 32   // blob downloads, packs and requests for oids

	greetingTimeout = 30 * time.Second // from connect to register
	tlsHelloTimeout = 3 * time.Second  // of silence, after which a client is taken for a plain one
	writeTimeout    = time.Minute      // for a client to take writePiece bytes
	writePiece      = 1 << 20

	shutdownGrace  = 10 * time.Second // for voted transactions and downloads to finish
	shutdownLinger = 2 * time.Second  // for a client to read the last that it was sent
	acceptPause    = 100 * time.Millisecond
)
