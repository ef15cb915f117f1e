package servers

import "fmt"

// Rclone configures rclone with a remote that is a directory below dir, or with over set,
// one that is that S3 server's bucket.
func Rclone(dir string, over *Server) (*Server, error) {
	return launch(dir, func(s *Server) error {
		s.Env = []string{"RCLONE_CONFIG=" + s.path("rclone.conf"), "AWS_CA_BUNDLE=", "AWS_EC2_METADATA_DISABLED=true"}
		top, settings := s.path("my [vaults]"), "type = local"
		if over != nil {
			top = bucket
			settings = fmt.Sprintf("type = s3\nprovider = Minio\nendpoint = %s\nregion = %s\naccess_key_id = %s\nsecret_access_key = %s", over.endpoint, over.region, accessKey, secretKey)
		}
		s.Address = func(name string) string { return "rclone:my remote:" + top + "/" + name }
		return s.write("rclone.conf", "[my remote]\n%s\n", settings)
	})
}
