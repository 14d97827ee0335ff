package freshet_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"freshet"
)

const stock = "CREATE TABLE stock (item TEXT PRIMARY KEY, count INTEGER); INSERT INTO stock VALUES ('nail', 100)"

func subscribe(t *testing.T, db *freshet.DB, options *freshet.SubscribeOptions) *freshet.Subscription {
	s := must(db.Subscribe(ctx, []string{"stock"}, options))
	t.Cleanup(func() { s.Close() })
	return s
}

// expect checks the next set that is no heartbeat.
func expect(t *testing.T, s *freshet.Subscription, want ...string) *freshet.ChangeSet {
	t.Helper()
	set := must(s.Next(ctx))
	for len(set.Changes) == 0 {
		set = must(s.Next(ctx))
	}
	var got []string
	for _, change := range set.Changes {
		got = append(got, fmt.Sprint(change.Operation, change.Before, change.After))
	}
	equal(t, got, want)
	return set
}

func TestASubscriptionGivesEachChange(t *testing.T) {
	db := open(t, stock)
	s := subscribe(t, db, &freshet.SubscribeOptions{Snapshot: true})
	must(db.Exec(ctx, `UPDATE stock SET count = NULL; INSERT INTO stock VALUES ('screw', 5);
		DELETE FROM stock WHERE item = 'nail'; ALTER TABLE stock ADD COLUMN price FLOAT; TRUNCATE stock`))
	is(t, db.Close(), nil)

	snapshot := expect(t, s, "snapshot [] [nail 100]")
	update := expect(t, s, "update [nail 100] [nail <nil>]")
	equal(t, []bool{snapshot.Snapshot, update.Snapshot, update.First, update.Last}, []bool{true, false, true, true})
	equal(t, []any{update.Version, update.Position, update.Changes[0].Relation}, []any{snapshot.Version + 1, must(s.Position()), "stock"})
	expect(t, s, "insert [] [screw 5]")
	expect(t, s, "delete [nail <nil>] []")
	equal(t, expect(t, s, "alter [] []").Changes[0].Columns, []string{"item", "count", "price"})
	expect(t, s, "truncate [] []")
	equal(t, fails(t, errOf(s.Next(ctx)), "57P01").Kind, freshet.KindStopped)
}

func TestAConsumerResumesAfterARestart(t *testing.T) {
	folder, options := t.TempDir(), &freshet.SubscribeOptions{Consumer: "till"}
	db := must(freshet.Open(folder))
	must(db.Exec(ctx, stock+"; CREATE TABLE seen (n INTEGER)"))
	s := subscribe(t, db, options)
	fails(t, errOf(db.Subscribe(ctx, []string{"stock"}, options)), "55P03")
	must(db.Exec(ctx, "UPDATE stock SET count = 1; UPDATE stock SET count = 2; UPDATE stock SET count = 3"))
	is(t, s.Ack(ctx, expect(t, s, "update [nail 100] [nail 1]")), nil)
	second := expect(t, s, "update [nail 1] [nail 2]")
	is(t, db.Close(), nil)

	db = must(freshet.Open(folder))
	defer db.Close()
	expect(t, subscribe(t, db, &freshet.SubscribeOptions{After: second.Position}), "update [nail 2] [nail 3]")
	for _, commits := range []bool{false, true} {
		s = subscribe(t, db, options)
		set := expect(t, s, "update [nail 1] [nail 2]")
		tx := must(db.Begin(ctx, nil))
		must(tx.Exec(ctx, "INSERT INTO seen VALUES (2)"))
		is(t, tx.Ack(ctx, set), nil)
		if commits {
			is(t, tx.Commit(), nil)
		}
		tx.Rollback()
		s.Close()
	}
	s = subscribe(t, db, options)
	expect(t, s, "update [nail 2] [nail 3]")
	equal(t, one[int](db, "SELECT count(*) FROM seen"), 1)
	s.Close()
	is(t, db.DropConsumer(ctx, "till"), nil)
	equal(t, one[int](db, "SELECT count(*) FROM information_schema.consumers"), 0)
}

func TestALiveQuery(t *testing.T) {
	db := open(t, stock)
	s := must(db.SubscribeQuery(ctx, "SELECT item, $1 / count FROM stock", 200))
	defer s.Close()
	expect(t, s, "snapshot [] [nail 2]")
	must(db.Exec(ctx, "UPDATE stock SET count = 50; INSERT INTO stock VALUES ('screw', 0)"))
	expect(t, s, "update [nail 2] [nail 4]")
	fails(t, expect(t, s, "failed [] []").Changes[0].Err, "22012")
}

func TestAWaitEndsWithItsContextOrWithClose(t *testing.T) {
	db := open(t, stock)
	s := subscribe(t, db, nil)
	waiting, cancel := context.WithCancel(ctx)
	outcome := make(chan error)
	go func() { outcome <- errOf(s.Next(waiting)) }()
	waitInside("freshet_subscription_next")
	fails(t, errOf(s.Next(ctx)), "55P03")
	cancel()
	is(t, <-outcome, context.Canceled)

	must(db.Exec(ctx, "UPDATE stock SET count = 1"))
	expect(t, s, "update [nail 100] [nail 1]")
	go func() { outcome <- errOf(s.Next(ctx)) }()
	waitInside("freshet_subscription_next")
	is(t, s.Close(), nil)
	is(t, <-outcome, freshet.ErrClosed)
	is(t, s.Ack(ctx, nil), freshet.ErrClosed)
}

func TestAnAckIsOfItsOwnSetWhileTheReaderRunsAhead(t *testing.T) {
	db, options := open(t, stock), &freshet.SubscribeOptions{Consumer: "till"}
	inTx := func(_ *freshet.Subscription, ctx context.Context, set *freshet.ChangeSet) error {
		tx := must(db.Begin(ctx, nil))
		return errors.Join(tx.Ack(ctx, set), tx.Commit())
	}
	for _, ack := range []func(*freshet.Subscription, context.Context, *freshet.ChangeSet) error{(*freshet.Subscription).Ack, inTx} {
		must(db.Exec(ctx, "UPDATE stock SET count = 0"))
		s := subscribe(t, db, options)
		must(db.Exec(ctx, "UPDATE stock SET count = 1; UPDATE stock SET count = 2"))
		first := expect(t, s, "update [nail 0] [nail 1]")
		expect(t, s, "update [nail 1] [nail 2]")
		go func() {
			for errOf(s.Next(ctx)) == nil {
			}
		}()
		waitInside("freshet_subscription_next")
		is(t, ack(s, ctx, first), nil)
		s.Close()
		is(t, ack(s, ctx, first), freshet.ErrClosed)
		s = subscribe(t, db, options)
		expect(t, s, "update [nail 1] [nail 2]")
		fails(t, s.Ack(ctx, first), "22023")
		fails(t, ack(s, ctx, &freshet.ChangeSet{Position: first.Position}), "22023")
		s.Close()
		is(t, db.DropConsumer(ctx, "till"), nil)
	}
}

func TestAnEndedContextStopsAConsumersCalls(t *testing.T) {
	db, options := open(t, stock), &freshet.SubscribeOptions{Consumer: "till", Snapshot: true}
	over, cancel := context.WithCancel(ctx)
	cancel()
	is(t, errOf(db.Subscribe(over, []string{"stock"}, options)), context.Canceled)
	is(t, errOf(db.SubscribeQuery(over, "SELECT * FROM stock")), context.Canceled)
	equal(t, one[int](db, "SELECT count(*) FROM information_schema.consumers"), 0)

	// A subscription outlasts the context of its start.
	starting, cancel := context.WithCancel(ctx)
	s := must(db.Subscribe(starting, []string{"stock"}, options))
	cancel()
	set, tx := must(s.Next(ctx)), must(db.Begin(ctx, nil))
	is(t, s.Ack(over, set), context.Canceled)
	is(t, tx.Ack(over, set), context.Canceled)
	fails(t, tx.Commit(), "25P02")
	s.Close()
	is(t, db.DropConsumer(over, "till"), context.Canceled)
	equal(t, one[int](db, "SELECT count(*) FROM information_schema.consumers WHERE position IS NULL"), 1)
}
