package embedded

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"
	"strings"
)

// The schema asks for lz4 where the server that creates it has lz4. The downloads for
// Linux have none. Such a server starts on that data, and then fails on each large object.
const lz4ColumnsSQL = `SELECT count(*) > 0 AS uses_lz4 FROM pg_attribute WHERE attcompression = 'l'`

// checkCompression refuses programs that could not read all of the data.
// The server must not be running.
func (c *cluster) checkCompression(ctx context.Context, owner account, bin string, major int) error {
	program := filepath.Join(bin, "postgres")
	if !lacksLZ4(ctx, owner, program) {
		return nil
	}
	remedy := fmt.Sprintf("install PostgreSQL %d from your system's packages, and unset %s or name their directory in it", major, binEnv)
	used, err := c.usesLZ4(ctx, owner, program)
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case err != nil:
		return fmt.Errorf("%s is built without lz4, and cannot tell whether the data needs it: %w: %s", program, err, remedy)
	case used:
		return fmt.Errorf("the data is compressed with lz4, and %s is built without it: %s", program, remedy)
	}
	return nil
}

// lacksLZ4 has the program check a setting, which touches no data.
func lacksLZ4(ctx context.Context, owner account, program string) bool {
	const setting = "default_toast_compression"
	output, err := owner.command(ctx, program, "-C", setting, "-c", setting+"=lz4", "-c", "config_file=/dev/null", "-D", "/").CombinedOutput()
	return err != nil && bytes.Contains(output, []byte(`invalid value for parameter "`+setting+`"`))
}

// usesLZ4 reads the catalog in single-user mode, where no client can connect.
func (c *cluster) usesLZ4(ctx context.Context, owner account, program string) (bool, error) {
	var answer, complaints bytes.Buffer
	cmd := owner.command(ctx, program, "--single", "-D", c.pathFor(owner, dataName), "-c", "exit_on_error=on", "-c", "fsync=on", database)
	cmd.Env = append(cmd.Env, c.disownStalePID()...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(lz4ColumnsSQL+"\n"), &answer, &complaints
	err := c.spawn(ctx, cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return false, fmt.Errorf("%w: %s", err, oneLine(complaints.String()))
	}
	return !strings.Contains(answer.String(), `uses_lz4 = "f"`), nil
}
