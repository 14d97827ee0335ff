package freshet_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"

	"freshet"
)

var ctx = context.Background()

// must panics, so that it can wrap a call with two results.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %#v, want %#v", got, want)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func fails(t *testing.T, err error, sqlstate string) *freshet.Error {
	t.Helper()
	var failure *freshet.Error
	if !errors.As(err, &failure) || failure.SQLState != sqlstate {
		t.Fatalf("got the error %v, want SQLSTATE %s", err, sqlstate)
	}
	return failure
}

func errOf[T any](_ T, err error) error { return err }

func open(t *testing.T, script string) *freshet.DB {
	db := must(freshet.Open("memory://"))
	t.Cleanup(func() { is(t, db.Close(), nil) })
	must(db.Exec(ctx, script))
	return db
}

type querier interface {
	QueryRow(context.Context, string, ...any) *freshet.Row
}

func one[T any](on querier, query string, args ...any) (value T) {
	err := on.QueryRow(ctx, query, args...).Scan(&value)
	return must(value, err)
}

// waitInside returns once some goroutine is in a function of the C library.
func waitInside(function string) {
	stacks := make([]byte, 1<<20)
	for !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "_Cfunc_"+function+"(") {
		runtime.Gosched()
	}
}

func TestLocations(t *testing.T) {
	equal(t, strings.Count(freshet.Version(), "."), 2)
	open(t, "CREATE TABLE t (n INTEGER)")
	fails(t, errOf(open(t, "").Exec(ctx, "SELECT * FROM t")), "42P01")

	for location, outlasts := range map[string]bool{"memory://named": false, "file://" + t.TempDir() + "/db?sync=normal": true} {
		first, second := must(freshet.Open(location)), must(freshet.Open(location))
		must(first.Exec(ctx, "CREATE TABLE t (n INTEGER); INSERT INTO t VALUES (7)"))
		is(t, first.Close(), nil)
		equal(t, one[int](second, "SELECT n FROM t"), 7)
		is(t, second.Close(), nil)
		again := must(freshet.Open(location))
		equal(t, errOf(again.Exec(ctx, "SELECT n FROM t")) == nil, outlasts)
		is(t, again.Close(), nil)
	}
	fails(t, errOf(freshet.Open("memory://?colour=red")), "22023")
}

func TestStatements(t *testing.T) {
	db := open(t, "CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT)")
	insert := must(db.Prepare(ctx, "INSERT INTO t VALUES (?, ?)"))
	equal(t, insert.SQL(), "INSERT INTO t VALUES (?, ?)")
	equal(t, must(insert.Exec(ctx, 1, "Ada")), int64(1))
	must(insert.Exec(ctx, 2, "'); DROP TABLE t; --\x00"))
	equal(t, one[string](db, "SELECT name FROM t WHERE id = :id", sql.Named("id", 2)), "'); DROP TABLE t; --\x00")
	equal(t, one[int](db, "UPDATE t SET id = 3 WHERE id = $1 RETURNING id", 2), 3)
	is(t, db.QueryRow(ctx, "SELECT 1 FROM t WHERE id = 2").Scan(new(int)), sql.ErrNoRows)
	equal(t, one[int](db, "SELECT "+strings.Repeat("1 + ", 200)+"1"), 201)

	equal(t, fails(t, errOf(insert.Exec(ctx, 1, "Bo")), "23505").Kind, freshet.KindConstraint)
	fails(t, errOf(insert.Exec(ctx, 1)), "22023")
	fails(t, errOf(db.Prepare(ctx, "SELECT * FROM missing")), "42P01")
	syntax := fails(t, errOf(db.Exec(ctx, "SELECT 1;\n  SELEC 2")), "42601")
	equal(t, []int{syntax.Line, syntax.Column}, []int{2, 3})
	fails(t, errOf(db.Exec(ctx, "DELETE FROM t\x00 WHERE id = 9")), "22023")
	fails(t, errOf(db.Exec(ctx, "BEGIN; DELETE FROM t")), "25000")
	equal(t, one[int](db, "SELECT count(*) FROM t"), 2)
}

func TestFetchAllTakesTheRestOfManyBatches(t *testing.T) {
	rows := must(open(t, "").Query(ctx, "SELECT n, nullif(n % 3, 0) = 1 AS odd FROM generate_series(1, 150000) AS g (n)"))
	equal(t, rows.Columns(), []string{"n", "odd"})
	equal(t, rows.Next(), true)
	all := must(rows.FetchAll())
	equal(t, len(all), 149999)
	for i, row := range all {
		if n := i + 2; row[0] != int64(n) || row[1] != []any{nil, true, false}[n%3] {
			t.Fatalf("row %d is %v", n, row)
		}
	}
	equal(t, rows.Next(), false)
	is(t, rows.Err(), nil)
}

func TestALateErrorEndsTheRows(t *testing.T) {
	rows := must(open(t, "").Query(ctx, "SELECT n, 1 / (600000 - n) FROM generate_series(1, 600000) AS g (n)"))
	equal(t, rows.Next(), true)
	fails(t, errOf(rows.FetchAll()), "22012")
	equal(t, rows.Next(), false)
	fails(t, rows.Err(), "22012")
}

func TestContextsCancel(t *testing.T) {
	db := open(t, "CREATE TABLE t (n INTEGER)")
	running, cancel := context.WithCancel(ctx)
	rows := must(db.Query(running, "SELECT * FROM generate_series(1, 10000000000)"))
	go func() {
		waitInside("freshet_execute")
		cancel()
	}()
	_, err := db.Exec(running, "INSERT INTO t SELECT $1 WHERE sleep(600) IS NOT NULL", 1)
	is(t, err, context.Canceled)
	equal(t, fails(t, err, "57014").Kind, freshet.KindCanceled)
	is(t, errOf(rows.FetchAll()), context.Canceled)
	is(t, errOf(db.Exec(running, "INSERT INTO t VALUES (1)")), context.Canceled)
	equal(t, one[int](db, "SELECT count(*) FROM t"), 0)
}

func TestTransactions(t *testing.T) {
	db := open(t, "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 0)")
	first, second := must(db.Begin(ctx, nil)), must(db.Begin(ctx, nil))
	equal(t, first.ID() != second.ID(), true)
	add := must(first.Prepare(ctx, "UPDATE t SET n = n + $1"))
	defer add.Close()
	must(add.Exec(ctx, 5))
	must(second.Exec(ctx, "UPDATE t SET n = 9"))
	equal(t, []int{one[int](first, "SELECT n FROM t"), one[int](db, "SELECT n FROM t")}, []int{5, 0})
	is(t, first.Commit(), nil)
	equal(t, fails(t, second.Commit(), "40001").Kind, freshet.KindConflict)
	is(t, first.Rollback(), sql.ErrTxDone)
	is(t, errOf(add.Exec(ctx, 1)), sql.ErrTxDone)

	undone := must(db.Begin(ctx, nil))
	must(undone.Exec(ctx, "DELETE FROM t"))
	is(t, undone.Rollback(), nil)

	short, cancel := context.WithCancel(ctx)
	abandoned := must(db.Begin(short, nil))
	must(abandoned.Exec(ctx, "DELETE FROM t"))
	cancel()
	is(t, abandoned.Commit(), context.Canceled)
	equal(t, one[int](db, "SELECT n FROM t"), 5)
}

func TestACommittedWriteIsNotReportedAsCanceled(t *testing.T) {
	db := open(t, "CREATE TABLE t (n INTEGER)")
	for _, count := range []int{1, 200000} {
		short, cancel := context.WithCancel(ctx)
		rows := must(db.Query(short, "INSERT INTO t SELECT * FROM generate_series(1, $1) RETURNING n", count))
		cancel()
		equal(t, len(must(rows.FetchAll())), count)
	}
}

func TestSQLCannotEndATx(t *testing.T) {
	db := open(t, "CREATE TABLE t (n INTEGER)")
	for _, end := range []string{"COMMIT", "ROLLBACK", "COMMIT AND CHAIN"} {
		for _, run := range []func(*freshet.Tx) error{
			func(tx *freshet.Tx) error { return errOf(tx.Exec(ctx, end+"; INSERT INTO t VALUES (2)")) },
			func(tx *freshet.Tx) error { return errOf(tx.Query(ctx, end)) },
			func(tx *freshet.Tx) error {
				stmt := must(tx.Prepare(ctx, end))
				defer stmt.Close()
				return errOf(stmt.Exec(ctx))
			},
		} {
			tx := must(db.Begin(ctx, nil))
			must(tx.Query(ctx, "INSERT INTO t VALUES (1)")).Close()
			fails(t, run(tx), "25000")
			fails(t, errOf(tx.Exec(ctx, "INSERT INTO t VALUES (3)")), "25P02")
			fails(t, tx.Commit(), "25P02")
		}
	}
	equal(t, one[int](db, "SELECT count(*) FROM t"), 0)
}

func TestAWriteThatNeverRanFailsItsTx(t *testing.T) {
	db := open(t, "CREATE TABLE t (v TEXT)")
	over, cancel := context.WithCancel(ctx)
	cancel()
	const insert = "INSERT INTO t VALUES ($1)"
	for _, c := range []struct {
		ctx   context.Context
		query string
		arg   any
	}{{ctx, insert, struct{}{}}, {ctx, insert, "\xff"}, {ctx, insert, []byte{0xff}}, {ctx, insert + "\x00", ""}, {over, insert, ""}} {
		tx := must(db.Begin(ctx, nil))
		must(tx.Exec(ctx, "INSERT INTO t VALUES ('a'); SAVEPOINT s"))
		equal(t, errOf(tx.Query(c.ctx, c.query, c.arg)) != nil, true)
		fails(t, errOf(tx.Exec(ctx, "SELECT 1")), "25P02")
		must(tx.Exec(ctx, "ROLLBACK TO s"))
		equal(t, one[int](tx, "SELECT count(*) FROM t"), 1)
		equal(t, errOf(tx.Exec(c.ctx, c.query, c.arg)) != nil, true)
		fails(t, tx.Commit(), "25P02")
	}
}

func TestAClonesCloseIsItsOwn(t *testing.T) {
	db := open(t, "CREATE TABLE t (n INTEGER)")
	clone := must(db.Clone())
	stmt, tx := must(clone.Prepare(ctx, "SELECT count(*) FROM t")), must(clone.Begin(ctx, nil))
	endless := must(clone.Query(ctx, "SELECT * FROM generate_series(1, 10000000000)"))
	is(t, db.Close(), nil)
	is(t, errOf(db.Exec(ctx, "SELECT 1")), freshet.ErrClosed)
	is(t, errOf(db.Clone()), freshet.ErrClosed)
	rows := must(stmt.Query(ctx))
	is(t, errors.Join(stmt.Close(), stmt.Close(), clone.Close()), nil)
	equal(t, rows.Next(), true)
	is(t, rows.Close(), nil)
	is(t, rows.Scan(new(int)), freshet.ErrClosed)
	is(t, errOf(stmt.Exec(ctx)), freshet.ErrClosed)
	fails(t, errOf(endless.FetchAll()), "57P01")
	fails(t, tx.Commit(), "57P01")
}

// Whatever a call meets as its handle is closed, a write happens exactly if it is reported.
func TestClosingDuringCalls(t *testing.T) {
	db := open(t, "CREATE TABLE t (round INTEGER, alone BOOLEAN)")
	for round := range 10 {
		clone := must(db.Clone())
		tx, stmt := must(clone.Begin(ctx, nil)), must(clone.Prepare(ctx, "INSERT INTO t VALUES ($1, true)"))
		rows := must(clone.Query(ctx, "SELECT * FROM generate_series(1, 20000)"))
		var started, finished sync.WaitGroup
		var succeeded [6]int
		calls := []func() error{
			func() error { return errOf(stmt.Exec(ctx, round)) },
			func() error { return errOf(tx.Exec(ctx, "INSERT INTO t VALUES ($1, false)", round)) },
			func() error { rows.Next(); return rows.Scan(new(any)) },
		}
		for i := range succeeded {
			started.Add(1)
			finished.Add(1)
			go func() {
				defer finished.Done()
				started.Done()
				for calls[i%3]() == nil {
					succeeded[i]++
				}
			}()
		}
		started.Wait()
		is(t, errors.Join(rows.Close(), tx.Rollback(), clone.Close(), stmt.Close()), nil)
		finished.Wait()
		counts := fmt.Sprintf("SELECT ARRAY[count(*), count(*) FILTER (WHERE NOT alone)] FROM t WHERE round = %d", round)
		equal(t, one[[]int](db, counts), []int{succeeded[0] + succeeded[3], 0})
	}
}
