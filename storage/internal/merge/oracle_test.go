package merge

import (
	"bytes"
	"cmp"
	_ "embed"
	"encoding/base64"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

//go:embed testdata/oracle.py
var oracle string

type conflict struct {
	Name    string
	Records [3][]byte // old, committed, mine
	Outcome string    // "merged", "refused", or "raised" for any other exception
	Merged  []byte
	Plain   bool // Go must not give up
	Exact   bool // Go must write the same bytes
}

func askPython[T any](t testing.TB, input string, args ...string) (answers []T) {
	t.Helper()
	cmd := exec.Command(cmp.Or(os.Getenv("PGJSONB_TEST_PYTHON"), "python3"), append([]string{"-c", oracle}, args...)...)
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "PGJSONB_TEST_PYTHON must name a Python with ZODB:\n%s", &stderr)
	for line := range bytes.Lines(out) {
		var answer T
		require.NoError(t, json.Unmarshal(line, &answer))
		answers = append(answers, answer)
	}
	return answers
}

// agree checks every conflict against Python's outcome, and counts the merges
// by class and the errors by message.
func agree(t *testing.T, conflicts []conflict) map[string]int {
	t.Helper()
	seen := map[string]int{}
	var respelled strings.Builder
	for i, c := range conflicts {
		merged, err := Resolve(c.Records[0], c.Records[1], c.Records[2])
		about := []any{"case %d, %s: %v\n%q", i, c.Name, err, c.Records}
		switch {
		case errors.Is(err, ErrUnsupported):
			require.False(t, c.Plain, about...)
			seen["left to Python, which "+c.Outcome]++
		case err != nil:
			require.ErrorIs(t, err, ErrRefused, about...)
			require.Equal(t, "refused", c.Outcome, about...)
			seen[err.Error()]++
		default:
			require.Equal(t, "merged", c.Outcome, about...)
			seen[c.Name]++
			seen["merged"]++
			if c.Exact {
				require.Equal(t, string(c.Merged), string(merged), about...)
			} else if !bytes.Equal(c.Merged, merged) {
				seen["merged in another spelling"]++
				for _, record := range [][]byte{c.Merged, merged} {
					respelled.WriteString(base64.StdEncoding.EncodeToString(record) + "\n")
				}
			}
		}
	}
	pairs := askPython[[]byte](t, respelled.String(), "repickle")
	require.Len(t, pairs, 2*seen["merged in another spelling"])
	for i := 0; i < len(pairs); i += 2 {
		require.Equal(t, string(pairs[i]), string(pairs[i+1]))
	}
	t.Log(len(conflicts), seen)
	return seen
}

func TestResolve_AgreesWithBTreesOnRandomConflicts(t *testing.T) {
	t.Parallel()
	seen := agree(t, askPython[conflict](t, "", "random", cmp.Or(os.Getenv("PGJSONB_TEST_SEED"), "1"), "12000"))
	for _, family := range families {
		for _, shape := range []string{"Bucket", "Set", "BTree", "TreeSet"} {
			require.Positive(t, seen[family+shape], "no %s%s was merged", family, shape)
		}
	}
	for _, name := range []string{"Length", "OOBucket from Python 2", "left to Python, which raised"} {
		require.Positive(t, seen[name], name)
	}
	reasons := 0
	for name := range seen {
		if strings.HasPrefix(name, ErrRefused.Error()) {
			reasons++
		}
	}
	require.Equal(t, 8, reasons, "every refusal occurs")
}

func TestResolve_AgreesWithBTreesOnRealHistory(t *testing.T) {
	t.Parallel()
	corpus := os.Getenv("PGJSONB_CORPUS")
	if corpus == "" {
		t.Skip("PGJSONB_CORPUS names no real databases")
	}
	site := filepath.Join(corpus, "plone6", "site.tar.xz")
	require.Positive(t, agree(t, askPython[conflict](t, "", "history", site))["merged"])
}

func BenchmarkResolve(b *testing.B) {
	conflicts := askPython[conflict](b, "", "random", "1", "1000")
	for i := 0; b.Loop(); i++ {
		r := conflicts[i%len(conflicts)].Records
		_, _ = Resolve(r[0], r[1], r[2])
	}
}
