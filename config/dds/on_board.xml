<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS, between the processes of one drone. Its default shared memory is too small for a pair of images.
     The nodes load this unless you name a profile of your own. Give it to your camera driver too, in
     FASTRTPS_DEFAULT_PROFILES_FILE (Fast DDS up to 2.14: Humble, Jazzy) or FASTDDS_DEFAULT_PROFILES_FILE (later). -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>memory</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>network</transport_id>
      <type>UDPv4</type>
      <receiveBufferSize>4194304</receiveBufferSize>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="on_board" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>memory</transport_id>
        <transport_id>network</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
