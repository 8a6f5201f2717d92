package pg

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestParse_NamesTheCauseAndNeverThePassword(t *testing.T) {
	for dsn, cause := range map[string]string{
		"postgresql://zope:s3cret/x@localhost/zodb":   "percent-encoded",
		"postgresql://zope:s3cret%zz@localhost/zodb":  "percent-encoded",
		"password='s3cret":                            "host=",
		"password=my s3cret":                          "host=",
		"password = s3cret host=db sslmode=sometimes": "sslmode",
		"postgresql://db/?password=s3cret&sslmode=x":  "sslmode",
		"password=s3cret pool_max_conns=1":            "at least 2",
	} {
		_, err := parse(dsn)
		require.ErrorContains(t, err, cause, dsn)
		require.NotContains(t, err.Error(), "s3cret", dsn)
	}
}
