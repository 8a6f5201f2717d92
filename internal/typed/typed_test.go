package typed_test

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/typed"
)

func TestDecode_ReadsUTF8AndUTF16(t *testing.T) {
	for _, saved := range []string{"aé", "\uFEFFaé", "a\x00\xe9\x00", "\x00a\x00\xe9", "\xff\xfea\x00\xe9\x00", "\xfe\xff\x00a\x00\xe9"} {
		text, err := typed.Decode([]byte(saved))
		require.NoError(t, err, "%q", saved)
		require.Equal(t, "aé", string(text), "%q", saved)
	}
}

func TestDecode_GuessesNoOtherEncoding(t *testing.T) {
	for name, saved := range map[string]string{
		"Latin-1": "caf\xe9", "Latin-1 after a mark": "\uFEFFcaf\xe9", "UTF-32": "\xff\xfe\x00\x00a\x00\x00\x00",
	} {
		_, err := typed.Decode([]byte(saved))
		require.ErrorContains(t, err, "save it as UTF-8", name)
	}
}

func TestShellQuote_TheShellReadsTheSameWord(t *testing.T) {
	for _, word := range []string{"", "/plain/path", "two words", "it's", `$HOME "*" \`, "~", "line\n"} {
		out, err := exec.CommandContext(t.Context(), "sh", "-c", "printf '[%s]' "+typed.ShellQuote(word)+" end").Output()
		require.NoError(t, err)
		require.Equal(t, "["+word+"][end]", string(out))
	}
}
