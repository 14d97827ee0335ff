// This program writes through database/sql, and follows a view through the direct API.
package main

import (
	"context"
	"database/sql"
	"fmt"
	"log"

	"freshet"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	pool := must(sql.Open("freshet", "memory://shop"))
	defer pool.Close()
	must(pool.Exec(`
		CREATE TABLE sale (item TEXT, count INTEGER);
		CREATE MATERIALIZED VIEW sold AS SELECT item, sum(count) AS total FROM sale GROUP BY item`))

	db := must(freshet.Open("memory://shop"))
	defer db.Close()
	changes := must(db.Subscribe(context.Background(), []string{"sold"}, nil))
	defer changes.Close()

	must(pool.Exec("INSERT INTO sale VALUES ($1, $2)", "nail", 30))
	must(pool.Exec("INSERT INTO sale VALUES ($1, $2)", "nail", 12))

	for total := int64(0); total != 42; {
		for _, change := range must(changes.Next(context.Background())).Changes {
			fmt.Println(change.Operation, change.Before, change.After)
			total = change.After[1].(int64)
		}
	}
}
