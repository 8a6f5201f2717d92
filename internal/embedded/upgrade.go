package embedded

import (
	"context"
	"fmt"
	"path/filepath"

	"pgjsonb-storaged/internal/typed"
)

// upgradeRecipe says how a site gets to another major version, since PostgreSQL reads only data of its own.
// newBin is the directory of the other version's programs.
func (c *cluster) upgradeRecipe(ctx context.Context, owner account, major int, newBin string) string {
	oldBin := machineBinaries(ctx, owner, major)
	if oldBin == "" && c.downloaded(major) {
		oldBin = "download"
	}
	install := ""
	if oldBin == "" {
		oldBin = "OLD_BIN"
		install = fmt.Sprintf(" OLD_BIN is the folder of PostgreSQL %d's programs: install them from your system's packages.", major)
	}
	return fmt.Sprintf("To move the site to another version, stop the daemon, back the site up with the old programs, "+
		"`%[1]s=%[2]s pgjsonb-storaged backup BACKUP_DIR --data-dir %[3]s`, restore it with the new ones, "+
		"`%[1]s=%[4]s pgjsonb-storaged restore BACKUP_DIR --data-dir NEW_DIR`, and serve NEW_DIR.%[5]s",
		binEnv, typed.ShellQuote(oldBin), typed.ShellQuote(filepath.Dir(c.home)), typed.ShellQuote(newBin), install)
}

// mentionOtherMajor adds the recipe to a failure to get the data's version, if the machine has another.
// That is what an upgrade of the operating system leaves behind.
func (c *cluster) mentionOtherMajor(ctx context.Context, owner account, major int, failure error) error {
	other := machineBinaries(ctx, owner, anyMajor)
	if major == anyMajor || other == "" || other == machineBinaries(ctx, owner, major) {
		return failure
	}
	return fmt.Errorf("%w. The data is of version %d, and %s holds another. %s", failure, major, other, c.upgradeRecipe(ctx, owner, major, other))
}
