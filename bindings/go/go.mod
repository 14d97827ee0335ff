module freshet

go 1.24
