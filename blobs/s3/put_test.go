package s3

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPartSize_StaysWithinS3sLimits(t *testing.T) {
	for _, size := range []int64{minPartSize + 1, 3e9, maxParts*minPartSize + 1, 5 << 40} {
		part := partSize(size)
		require.True(t, 5<<20 <= part && part <= 5<<30, size)
		require.LessOrEqual(t, (size+part-1)/part, int64(10_000))
	}
}
