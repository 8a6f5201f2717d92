package pack_test

import (
	"testing"

	"pgjsonb-storaged/internal/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }
