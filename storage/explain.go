package storage

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/internal/pg"
)

// PostgreSQL's error codes.
const (
	featureNotSupported    = "0A000"
	cardinalityViolation   = "21000"
	uniqueViolation        = "23505"
	invalidColumnReference = "42P10"
)

// explain adds to PostgreSQL's error the function that raised it, and the remedy that it offers.
func explain(err error) error {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || pg.Unavailable(err) {
		return err
	}
	if failure.Where != "" {
		// The last line is the outermost call, which is the trigger's own function.
		return fmt.Errorf("%w, in %s", err, failure.Where[strings.LastIndex(failure.Where, "\n")+1:])
	}
	if failure.Code == featureNotSupported && strings.Contains(failure.Message+failure.Hint, "rule") {
		return fmt.Errorf("%w: the daemon's tables cannot have rules, so drop the rule and use a trigger", err)
	}
	twiceInHistory := failure.Code == uniqueViolation && strings.HasPrefix(failure.TableName, "object_history") && strings.HasSuffix(failure.ConstraintName, "_pkey")
	if failure.Code == cardinalityViolation || twiceInHistory {
		return fmt.Errorf("%w: an object has two rows, as when a table inherits from one of the daemon's: run `pgjsonb-storaged check`", err)
	}
	// Only the detail names a publication's row filter or column list. Other details may hold a whole row.
	if failure.Code == invalidColumnReference && failure.Detail != "" {
		return fmt.Errorf("%w. %s", err, failure.Detail)
	}
	if failure.Hint != "" {
		return fmt.Errorf("%w. %s", err, failure.Hint)
	}
	return err
}
