package freshet_test

import (
	"context"
	"fmt"
	"testing"

	"freshet"
)

const stock = "CREATE TABLE stock (item TEXT PRIMARY KEY, count INTEGER); INSERT INTO stock VALUES ('nail', 100)"

func subscribe(t *testing.T, db *freshet.DB, options *freshet.SubscribeOptions) *freshet.Subscription {
	s := must(db.Subscribe([]string{"stock"}, options))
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
	fails(t, errOf(db.Subscribe([]string{"stock"}, options)), "55P03")
	must(db.Exec(ctx, "UPDATE stock SET count = 1; UPDATE stock SET count = 2; UPDATE stock SET count = 3"))
	expect(t, s, "update [nail 100] [nail 1]")
	is(t, s.Ack(), nil)
	second := expect(t, s, "update [nail 1] [nail 2]")
	is(t, db.Close(), nil)

	db = must(freshet.Open(folder))
	defer db.Close()
	expect(t, subscribe(t, db, &freshet.SubscribeOptions{After: second.Position}), "update [nail 2] [nail 3]")
	for _, commits := range []bool{false, true} {
		s = subscribe(t, db, options)
		expect(t, s, "update [nail 1] [nail 2]")
		tx := must(db.Begin(ctx, nil))
		must(tx.Exec(ctx, "INSERT INTO seen VALUES (2)"))
		is(t, tx.Ack(s), nil)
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
	is(t, db.DropConsumer("till"), nil)
	equal(t, one[int](db, "SELECT count(*) FROM information_schema.consumers"), 0)
}

func TestALiveQuery(t *testing.T) {
	db := open(t, stock)
	s := must(db.SubscribeQuery("SELECT item, $1 / count FROM stock", 200))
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
	is(t, s.Ack(), freshet.ErrClosed)
}
