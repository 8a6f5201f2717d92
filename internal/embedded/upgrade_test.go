package embedded

import (
	"net/http"
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFindBinaries_AnotherMajorGivesTheRecipe(t *testing.T) {
	old, newer := fakePostgres(t, 97), fakePostgres(t, 99)
	c := useMirror(t, nil, http.NotFound)
	c.home = "/srv/my site/" + homeName
	backup := " pgjsonb-storaged backup BACKUP_DIR --data-dir '/srv/my site'`"
	restore := "`" + binEnv + "=" + newer + " pgjsonb-storaged restore BACKUP_DIR --data-dir NEW_DIR`"

	t.Run("the newer one is named", func(t *testing.T) {
		t.Setenv(binEnv, newer)
		t.Setenv("PATH", old+":"+os.Getenv("PATH"))
		_, err := c.findBinaries(t.Context(), ordinaryUser(), 97)
		require.ErrorContains(t, err, "`"+binEnv+"="+old+backup)
		require.ErrorContains(t, err, restore)
	})
	t.Run("only the newer one is left", func(t *testing.T) {
		t.Setenv(binEnv, "")
		t.Setenv("PATH", newer+":"+os.Getenv("PATH"))
		_, err := c.findBinaries(t.Context(), ordinaryUser(), 97)
		require.ErrorContains(t, err, "`"+binEnv+"=OLD_BIN"+backup)
		require.ErrorContains(t, err, restore)
		require.ErrorContains(t, err, "OLD_BIN is the folder of PostgreSQL 97's programs")
	})
}
