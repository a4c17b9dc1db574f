module github.com/gwproxy/gwproxy

go 1.26.0

require (
	github.com/hashicorp/golang-lru/v2 v2.0.7
	github.com/klauspost/compress v1.20.5
	go.uber.org/goleak v1.3.0
	pgregory.net/rapid v1.3.0
)
