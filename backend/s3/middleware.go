package s3

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"net/http"
	"regexp"
	"runtime"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go/middleware"
	smithyhttp "github.com/aws/smithy-go/transport/http"
)

// plainRequests leaves out two things that the SDK adds and signs, and that Google's store
// and some proxies change on the way: Accept-Encoding and the x-id parameter.
func plainRequests(stack *middleware.Stack) error {
	_, _ = stack.Finalize.Remove("DisableAcceptEncodingGzip") // Not every call has it.
	return stack.Build.Add(middleware.BuildMiddlewareFunc("DropOperationName",
		func(ctx context.Context, in middleware.BuildInput, next middleware.BuildHandler) (middleware.BuildOutput, middleware.Metadata, error) {
			if req, ok := in.Request.(*smithyhttp.Request); ok {
				query := req.URL.Query()
				if query.Has("x-id") {
					query.Del("x-id")
					req.URL.RawQuery = query.Encode()
				}
			}
			return next.HandleBuild(ctx, in)
		}), middleware.After)
}

var regionElement = regexp.MustCompile(`<Region>([\w.-]{1,64})</Region>`)

// regionFromBody gives a refusal AWS's header if it names the region only in its body, as Garage's does.
func regionFromBody(stack *middleware.Stack) error {
	return stack.Deserialize.Add(middleware.DeserializeMiddlewareFunc("RegionFromBody",
		func(ctx context.Context, in middleware.DeserializeInput, next middleware.DeserializeHandler) (middleware.DeserializeOutput, middleware.Metadata, error) {
			out, metadata, err := next.HandleDeserialize(ctx, in)
			if reply, ok := out.RawResponse.(*smithyhttp.Response); ok && err == nil && reply.StatusCode == http.StatusBadRequest && reply.Header.Get(regionHeader) == "" {
				body := bufio.NewReader(reply.Body)
				start, _ := body.Peek(body.Size()) // The SDK meets the same error, or the end.
				if m := regionElement.FindSubmatch(start); m != nil && bytes.Contains(start, []byte("AuthorizationHeaderMalformed")) {
					reply.Header.Set(regionHeader, string(m[1]))
				}
				reply.Body = struct {
					io.Reader
					io.Closer
				}{body, reply.Body}
			}
			return out, metadata, err
		}), middleware.After)
}

// unsignedPayload spares a pass of SHA-256 over the data. The signature covers Content-MD5.
func unsignedPayload(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, v4.SwapComputePayloadSHA256ForUnsignedPayloadMiddleware)
}

// md5Checksum sends Content-MD5, which every store takes, where the SDK insists on CRC32.
func md5Checksum(o *s3.Options) {
	o.APIOptions = append(o.APIOptions, func(stack *middleware.Stack) error {
		// Should the SDK rename these, both checksums are sent, and a test says so.
		_, _ = stack.Initialize.Remove("AWSChecksum:SetupInputContext")
		_, _ = stack.Finalize.Remove("AWSChecksum:ComputeInputPayloadChecksum")
		_, _ = stack.Finalize.Remove("addInputChecksumTrailer")
		return smithyhttp.AddContentChecksumMiddleware(stack)
	})
}

// growStack makes room for the SDK's deep calls in one step. A new goroutine would otherwise copy its
// stack several times on the way down, which was a tenth of the work of restoring small objects.
//
//go:noinline
func growStack() {
	var frame [40 << 10]byte
	runtime.KeepAlive(&frame)
}
