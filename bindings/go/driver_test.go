package freshet_test

import (
	"context"
	"database/sql"
	"errors"
	"reflect"
	"sync"
	"testing"
	"time"

	"freshet"
)

func openPool(t *testing.T, script string) *sql.DB {
	pool := must(sql.Open("freshet", "memory://"))
	t.Cleanup(func() { is(t, pool.Close(), nil) })
	must(pool.Exec(script))
	return pool
}

func scanned[T any](row *sql.Row) (value T) {
	err := row.Scan(&value)
	return must(value, err)
}

func TestAPoolSharesOneDatabase(t *testing.T) {
	pool := openPool(t, "CREATE TABLE t (n INTEGER PRIMARY KEY)")
	// No connection outlives its statement, and the database does.
	pool.SetMaxIdleConns(0)
	insert := must(pool.Prepare("INSERT INTO t VALUES (:n)"))
	var writers sync.WaitGroup
	for writer := range 8 {
		writers.Add(1)
		go func() {
			defer writers.Done()
			for n := range 25 {
				must(insert.Exec(sql.Named("n", 25*writer+n)))
			}
		}()
	}
	writers.Wait()
	is(t, pool.Ping(), nil)
	equal(t, must(must(pool.Exec("DELETE FROM t WHERE n >= ?", 50)).RowsAffected()), int64(150))
	fails(t, errOf(insert.Exec(sql.Named("n", 1))), "23505")
	fails(t, errOf(openPool(t, "").Query("SELECT * FROM t")), "42P01")
}

func TestClosingAPoolClosesItsDatabase(t *testing.T) {
	folder := "file://" + t.TempDir()
	first := must(sql.Open("freshet", folder+"?sync=none"))
	must(first.Exec("CREATE TABLE t AS SELECT 7 AS n"))
	// While it is open, other options are refused.
	second := must(sql.Open("freshet", folder+"?sync=full"))
	fails(t, second.Ping(), "22023")
	is(t, first.Close(), nil)
	equal(t, scanned[int](second.QueryRow("SELECT n FROM t")), 7)
	is(t, second.Close(), nil)
}

func TestIsolationLevels(t *testing.T) {
	pool := openPool(t, "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (0)")
	for level, name := range map[sql.IsolationLevel]string{
		sql.LevelDefault: "read committed", sql.LevelReadUncommitted: "read committed", sql.LevelReadCommitted: "read committed",
		sql.LevelRepeatableRead: "repeatable read", sql.LevelSnapshot: "repeatable read", sql.LevelSerializable: "serializable",
	} {
		before := scanned[int](pool.QueryRow("SELECT n FROM t"))
		tx := must(pool.BeginTx(ctx, &sql.TxOptions{Isolation: level, ReadOnly: true}))
		must(pool.Exec("UPDATE t SET n = n + 1"))
		equal(t, scanned[int](tx.QueryRow("SELECT n FROM t")) != before, name == "read committed")
		equal(t, scanned[string](tx.QueryRow("SHOW transaction_isolation")), name)
		fails(t, errOf(tx.Exec("DELETE FROM t")), "25006")
		is(t, tx.Rollback(), nil)
	}
	fails(t, errOf(pool.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelLinearizable})), "0A000")

	serializable := &sql.TxOptions{Isolation: sql.LevelSerializable}
	first, second := must(pool.BeginTx(ctx, serializable)), must(pool.BeginTx(ctx, serializable))
	for _, tx := range []*sql.Tx{first, second} {
		must(tx.Exec("INSERT INTO t SELECT count(*) FROM t"))
	}
	is(t, first.Commit(), nil)
	fails(t, second.Commit(), "40001")
}

func TestNoTransactionGoesBackToThePool(t *testing.T) {
	pool := openPool(t, "CREATE TABLE t (n INTEGER)")
	pool.SetMaxOpenConns(1)
	must(pool.Exec("BEGIN; INSERT INTO t VALUES (1)"))
	tx := must(pool.Begin())
	fails(t, errOf(tx.Exec("INSERT INTO t VALUES (4); COMMIT")), "25000")
	is(t, tx.Rollback(), nil)
	conn := must(pool.Conn(ctx))
	for _, statement := range []string{"BEGIN", "INSERT INTO t VALUES (2)", "COMMIT"} {
		must(conn.ExecContext(ctx, statement))
	}
	is(t, conn.Close(), nil)
	equal(t, scanned[int](pool.QueryRow("SELECT sum(n) FROM t")), 2)
}

func TestAPoolsContextsCancel(t *testing.T) {
	pool := openPool(t, "")
	running, cancel := context.WithCancel(ctx)
	stmt := must(pool.Prepare("SELECT sleep($1)"))
	go func() {
		waitInside("freshet_query_prepared")
		cancel()
	}()
	is(t, errOf(stmt.QueryContext(running, 600)), context.Canceled)
	short, cancel := context.WithTimeout(ctx, 20*time.Millisecond)
	defer cancel()
	is(t, errOf(pool.ExecContext(short, "SELECT sleep(600)")), context.DeadlineExceeded)
	is(t, pool.Ping(), nil)
}

func TestAPoolsValues(t *testing.T) {
	pool := openPool(t, `CREATE TABLE t (id INTEGER, name TEXT, score FLOAT, ok BOOLEAN, at TIMESTAMP,
		doc JSON, v VECTOR(2), price DECIMAL(8,2), span INTERVAL, tags TEXT[])`)
	type row struct {
		id    int
		name  sql.NullString
		score sql.NullFloat64
		ok    sql.NullBool
		at    sql.NullTime
		doc   []byte
		v     freshet.Vector
		price *string
		span  sql.Null[freshet.Interval]
		tags  freshet.Array[string]
	}
	price := "12.50"
	want := []row{{id: 1}, {
		2, sql.NullString{String: "a", Valid: true}, sql.NullFloat64{Float64: 1.5, Valid: true},
		sql.NullBool{Bool: true, Valid: true}, sql.NullTime{Time: moment, Valid: true}, []byte(`{"a": 1}`),
		freshet.Vector{1, 2}, &price, sql.Null[freshet.Interval]{V: freshet.Interval{Days: 2}, Valid: true}, []string{"x", "y"},
	}}
	for _, r := range want {
		must(pool.Exec("INSERT INTO t VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", r.id, r.name, r.score, r.ok, r.at, r.doc, r.v, r.price, r.span, r.tags))
	}
	rows := must(pool.Query("SELECT * FROM t ORDER BY id"))
	types := must(rows.ColumnTypes())
	var got []row
	for rows.Next() {
		var r row
		is(t, rows.Scan(&r.id, &r.name, &r.score, &r.ok, &r.at, &r.doc, &r.v, &r.price, &r.span, &r.tags), nil)
		got = append(got, r)
	}
	is(t, errors.Join(rows.Err(), rows.Close()), nil)
	equal(t, got, want)
	equal(t, scanned[[]byte](pool.QueryRow("SELECT v FROM t WHERE v = $1", packed)), packed)

	var names []string
	for _, column := range types {
		names = append(names, column.DatabaseTypeName())
	}
	equal(t, names, []string{"INTEGER", "TEXT", "FLOAT", "BOOLEAN", "TIMESTAMP", "JSON", "VECTOR", "DECIMAL", "INTERVAL", "TEXT[]"})
	precision, scale, _ := types[7].DecimalSize()
	equal(t, []any{precision, scale, types[4].ScanType()}, []any{int64(8), int64(2), reflect.TypeFor[time.Time]()})
}
