package query

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/pg"
)

const readOnlySQL = `SET pgjsonb.writer = off; RESET jit; RESET statement_timeout; SET DateStyle = ISO; BEGIN READ ONLY; SELECT`

var kinds = map[uint32]table.Kind{
	pgtype.Int2OID: table.Number, pgtype.Int4OID: table.Number, pgtype.Int8OID: table.Number,
	pgtype.Float4OID: table.Number, pgtype.Float8OID: table.Number, pgtype.NumericOID: table.Number,
	pgtype.JSONOID: table.JSON, pgtype.JSONBOID: table.JSON, pgtype.BoolOID: table.Boolean,
}

// Run writes the result of one statement, from a read-only transaction that it cannot leave.
func Run(ctx context.Context, db *pg.DB, out *table.Writer, sql string) error {
	conn, err := db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	pg.WatchClient(ctx, conn)
	if _, err := conn.Exec(ctx, readOnlySQL); err != nil {
		return err
	}
	result := conn.PgConn().ExecParams(ctx, sql, nil, nil, nil, nil) // this protocol takes one statement only
	columns := make([]table.Column, len(result.FieldDescriptions()))
	for i, field := range result.FieldDescriptions() {
		columns[i] = table.Column{Name: field.Name, Kind: kinds[field.DataTypeOID]}
	}
	out.Begin(columns...)
	for result.NextRow() {
		if err := out.Row(result.Values()); err != nil {
			return err
		}
	}
	if _, err := result.Close(); err != nil {
		return explain(err)
	}
	return out.End()
}

func explain(err error) error {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err
	case failure.Code == pg.ReadOnlyTransaction:
		return fmt.Errorf("%s: to change an object, use `object set`", failure.Message)
	case failure.Hint != "":
		return fmt.Errorf("%s. %s", failure.Message, failure.Hint)
	}
	return errors.New(failure.Message)
}
