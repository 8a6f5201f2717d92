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
		"password=s3cret hostaddr=127.0.0.1":          "hostaddr is for libpq",
		"password=s3cret gssencmode=require":          "gssencmode is for libpq",
	} {
		_, err := parse(dsn)
		require.ErrorContains(t, err, cause, dsn)
		require.NotContains(t, err.Error(), "s3cret", dsn)
	}
}

func TestParse_DoesNotSendLibpqsKeywordsToTheServer(t *testing.T) {
	config, err := parse("host=db keepalives=1 keepalives_idle=30 gssencmode=disable search_path=site")
	require.NoError(t, err)
	for _, keyword := range []string{"keepalives", "keepalives_idle", "gssencmode"} {
		require.NotContains(t, config.ConnConfig.RuntimeParams, keyword)
	}
	require.Equal(t, "site", config.ConnConfig.RuntimeParams["search_path"])
}

func TestLacksFixes(t *testing.T) {
	for version, want := range map[int]bool{140000: true, 140013: true, 140014: false, 150008: true, 150009: false, 170000: true, 180000: false} {
		require.Equal(t, want, lacksFixes(version), version)
	}
}
