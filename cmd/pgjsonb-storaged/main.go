// Command pgjsonb-storaged serves ZODB clients from PostgreSQL, in place of a ZEO server.
//
// This package owns the command line: flags, output and exit codes. root.go lists the
// subcommands. Each opens what its flags name, and leaves the work to another package.
package main

import "os"

func main() { os.Exit(run(os.Args[1:])) }
