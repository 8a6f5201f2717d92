package embedded

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestStart_KeepsDataAndMajorVersion(t *testing.T) {
	dir := publicDir(t)
	require.False(t, Exists(dir))
	s := mustStart(t, dir)
	require.True(t, Exists(dir))
	mustQuery(t, s.DSN(), writeNote)
	version := mustQuery(t, s.DSN(), "SHOW server_version_num")
	require.Equal(t, "UTF8", mustQuery(t, s.DSN(), "SHOW server_encoding"))
	require.NoError(t, s.Close())
	requireStopped(t, dir)

	newer := fakePostgres(t, 99)
	t.Run("another version is refused when named", func(t *testing.T) {
		t.Setenv(binEnv, newer)
		_, err := Start(t.Context(), dir, quiet)
		require.ErrorContains(t, err, "names PostgreSQL 99, but the data is of version "+version[:2])
	})
	t.Run("and passed over when merely installed", func(t *testing.T) {
		t.Setenv("PATH", newer+":"+os.Getenv("PATH"))
		require.Equal(t, newer, machineBinaries(t.Context(), ordinaryUser(), anyMajor))
		s := mustStart(t, dir)
		require.Equal(t, version, mustQuery(t, s.DSN(), "SHOW server_version_num"))
		require.Equal(t, "kept", mustQuery(t, s.DSN(), readNote))
	})
	t.Run("PG variables do not lead elsewhere", func(t *testing.T) {
		for _, v := range []string{
			"PGHOST=" + t.TempDir(), "PGPORT=1", "PGUSER=other", "PGDATABASE=other", "PGDATA=" + t.TempDir(),
			"PGSSLMODE=verify-full", "PGSERVICE=absent", "PGOPTIONS=-c search_path=other",
			"PGTARGETSESSIONATTRS=standby", "PGREQUIREAUTH=scram-sha-256", "PGCHANNELBINDING=require",
		} {
			name, value, _ := strings.Cut(v, "=")
			t.Setenv(name, value)
		}
		s := mustStart(t, dir)
		require.Equal(t, "kept", mustQuery(t, s.DSN(), readNote))
		require.Contains(t, s.PsqlCommand(), "-u PGSERVICE ")
	})
}

func TestStart_ListensOnAPrivateSocketOnly(t *testing.T) {
	t.Parallel()
	dir := publicDir(t)
	s := mustStart(t, dir)
	for _, setting := range []string{"listen_addresses = '127.0.0.1'", "unix_socket_permissions = '0777'", "fsync = off"} {
		mustQuery(t, s.DSN(), "ALTER SYSTEM SET "+setting)
	}
	require.NoError(t, s.Close())

	s = mustStart(t, dir)
	require.Empty(t, mustQuery(t, s.DSN(), "SHOW listen_addresses"))
	require.Equal(t, "on", mustQuery(t, s.DSN(), "SHOW fsync"))
	for _, path := range []string{inData(dir), inData(dir, socketName)} {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.Equal(t, os.FileMode(0o700), info.Mode().Perm(), path)
	}
	owner, err := ownerOf(inData(dir, "postmaster.pid"))
	require.NoError(t, err)
	require.NotZero(t, owner.uid)
}

func TestStart_SurvivesKills(t *testing.T) {
	t.Parallel()
	dir := publicDir(t)
	h := startHolder(t, myself(), dir)
	mustQuery(t, h.dsn, writeNote)
	started := mustQuery(t, h.dsn, startTime)
	require.NoError(t, h.cmd.Process.Kill())
	require.Error(t, h.stop())

	s := mustStart(t, dir)
	require.Equal(t, started, mustQuery(t, s.DSN(), startTime), "the orphan is adopted, not restarted")

	pid, ok := s.cluster.postmasterPID()
	require.True(t, ok)
	require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
	require.Eventually(t, func() bool {
		now, err := query(s.DSN(), startTime)
		return err == nil && now != started
	}, patience, 50*time.Millisecond, "a killed PostgreSQL is started again")
	require.Equal(t, "kept", mustQuery(t, s.DSN(), readNote))
	require.NoError(t, s.Close())
	requireStopped(t, dir)

	// After a reboot the recorded id may be that of another process of the same user.
	owner, err := ownerOf(inData(dir))
	require.NoError(t, err)
	bystander := owner.command(t.Context(), "sleep", "600")
	require.NoError(t, bystander.Start())
	t.Cleanup(func() { _ = bystander.Wait() })
	for _, text := range []string{strconv.Itoa(bystander.Process.Pid) + "\n", ""} {
		for _, name := range []string{"postmaster.pid", socketName + ".lock"} {
			require.NoError(t, os.WriteFile(inData(dir, name), []byte(text), 0o600))
			require.NoError(t, owner.own(inData(dir, name)))
		}
		s = mustStart(t, dir)
		require.Equal(t, "kept", mustQuery(t, s.DSN(), readNote))
		require.NoError(t, s.Close())
	}
}

func TestStart_UsersShareOneServerAndTheLastStopsIt(t *testing.T) {
	t.Parallel()
	dir := publicDir(t)
	servers, errs := make([]*Server, 3), make([]error, 3)
	var starting sync.WaitGroup
	for i := range servers {
		starting.Go(func() { servers[i], errs[i] = Start(t.Context(), dir, quiet) })
	}
	starting.Wait()
	for i, s := range servers {
		require.NoError(t, errs[i])
		t.Cleanup(func() { require.NoError(t, s.Close()) })
	}
	started := mustQuery(t, servers[0].DSN(), startTime)
	for _, s := range servers {
		require.Equal(t, started, mustQuery(t, s.DSN(), startTime))
		require.NoError(t, s.Close())
	}
	requireStopped(t, dir)
}

func TestStart_AsAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	dir, user := publicDir(t), ordinaryUser()
	require.NoError(t, user.own(dir))
	require.NoError(t, os.Chmod(dir, 0o700))
	h := startHolder(t, user, dir)
	mustQuery(t, h.dsn, writeNote)
	require.NoError(t, h.stop())
	requireStopped(t, dir)

	// One command under sudo must not lock the user out.
	require.NoError(t, os.Remove(filepath.Join(dir, homeName, logName)))
	require.NoError(t, mustStart(t, dir).Close())

	h = startHolder(t, user, dir)
	require.Equal(t, "kept", mustQuery(t, h.dsn, readNote))
	owner, err := ownerOf(inData(dir, "postmaster.pid"))
	require.NoError(t, err)
	require.Equal(t, user.uid, owner.uid)
}

func TestStart_UnderAPrivateLongAndOddPath(t *testing.T) {
	t.Parallel()
	parent := publicDir(t)
	require.NoError(t, os.Chmod(parent, 0o700))
	dir := filepath.Join(parent, `it's "odd", $HOME \ é`, strings.Repeat("long", 40))
	s := mustStart(t, dir)
	mustQuery(t, s.DSN(), writeNote+"; CHECKPOINT")
	require.NoError(t, s.Close())
	require.NoFileExists(t, s.socketDir)

	s = mustStart(t, dir)
	require.Equal(t, "kept", mustQuery(t, s.DSN(), readNote))
	require.NoError(t, os.Remove(s.socketDir))
	require.Eventually(t, func() bool {
		_, err := query(s.DSN(), readNote)
		return err == nil
	}, patience, 50*time.Millisecond, "a link that was swept away comes back")

	info, err := os.Stat(parent)
	require.NoError(t, err)
	require.Equal(t, os.FileMode(0o700), info.Mode().Perm(), "nobody's permissions are loosened")
}

func TestPsqlCommand_PassesThePathAsOneWord(t *testing.T) {
	t.Parallel()
	bin := t.TempDir()
	require.NoError(t, os.Symlink("/bin/echo", filepath.Join(bin, "psql")))
	s := &Server{socketDir: `/it's  "odd" $HOME; \ *`}
	cmd := exec.Command("/bin/sh", "-c", s.PsqlCommand())
	cmd.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH")}
	output, err := cmd.Output()
	require.NoError(t, err)
	require.Equal(t, fmt.Sprintf("-h %s -p 5432 -U postgres zodb\n", s.socketDir), string(output))
}

func TestStart_LeavesDamagedDataAlone(t *testing.T) {
	t.Parallel()
	for file, complaint := range map[string]string{"base": "has no PG_VERSION", "PG_VERSION": `holds "9.6\n"`} {
		dir := t.TempDir()
		require.NoError(t, os.MkdirAll(inData(dir), 0o700))
		require.NoError(t, os.WriteFile(inData(dir, file), []byte("9.6\n"), 0o600))
		_, err := Start(t.Context(), dir, quiet)
		require.ErrorContains(t, err, complaint)
		entries, err := os.ReadDir(inData(dir))
		require.NoError(t, err)
		require.Len(t, entries, 1)
	}
}

func TestStart_AnUnfinishedCreationIsRedone(t *testing.T) {
	dir := publicDir(t)
	t.Run("initdb fails", func(t *testing.T) {
		t.Setenv(binEnv, fakePostgres(t, 17))
		_, err := Start(t.Context(), dir, quiet)
		require.ErrorContains(t, err, "out of order")
		require.False(t, Exists(dir))
	})

	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer cancel()
		for sleep(ctx, time.Millisecond) == nil {
			if _, err := os.Stat(filepath.Join(dir, homeName, draftName, "PG_VERSION")); err == nil {
				return
			}
		}
	}()
	_, err := Start(ctx, dir, quiet)
	require.ErrorIs(t, err, context.Canceled)
	require.False(t, Exists(dir))

	s := mustStart(t, dir)
	require.Equal(t, database, mustQuery(t, s.DSN(), "SELECT current_database()"))

	mustQuery(t, s.DSN(), "ALTER SYSTEM SET shared_preload_libraries = 'absent'")
	require.NoError(t, s.Close())
	_, err = Start(t.Context(), dir, quiet)
	require.ErrorContains(t, err, `"absent"`, "a server that cannot start says why")
	require.NotContains(t, err.Error(), "\n")
}
