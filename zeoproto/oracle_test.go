package zeoproto

import (
	"bufio"
	"cmp"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

//go:embed testdata/oracle.py
var oracle string

var encodings = []Encoding{Pickle, Msgpack}

// An evaluator returns the value of a Python expression, which is formatted as
// by Sprintf and sees data. See testdata/oracle.py for what it may use.
type evaluator func(data []byte, format string, args ...any) string

func startPython(t testing.TB) evaluator {
	t.Helper()
	cmd := exec.Command(cmp.Or(os.Getenv("PGJSONB_TEST_PYTHON"), "python3"), "-c", oracle)
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	require.NoError(t, err)
	stdout, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		require.NoError(t, stdin.Close())
		require.NoError(t, cmd.Wait())
	})
	answers := bufio.NewReader(stdout)
	return func(data []byte, format string, args ...any) string {
		t.Helper()
		expression := fmt.Sprintf(format, args...)
		require.NoError(t, json.NewEncoder(stdin).Encode([]any{expression, data}))
		line, err := answers.ReadString('\n')
		require.NoError(t, err, "Python (PGJSONB_TEST_PYTHON, with ZEO) failed on %s", expression)
		answer, err := base64.StdEncoding.DecodeString(strings.TrimSpace(line))
		require.NoError(t, err)
		return string(answer)
	}
}
