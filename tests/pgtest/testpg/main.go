// Command testpg provides PostgreSQL for the Python tests: it prints a
// superuser's DSN, and removes the server when its standard input ends.
package main

import "pgjsonb-storaged/tests/pgtest"

func main() { pgtest.Keep() }
