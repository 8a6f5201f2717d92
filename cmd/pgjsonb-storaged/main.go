// Command pgjsonb-storaged serves ZODB clients from PostgreSQL, in place of a ZEO server.
package main

import "os"

func main() { os.Exit(run(os.Args[1:])) }
