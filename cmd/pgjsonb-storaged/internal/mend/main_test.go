package mend_test

import (
	"testing"

	"pgjsonb-storaged/tests/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }
