<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS, for comm on Wi-Fi. Sending never blocks, a new drone is found quickly despite loss, and one that was
     out of reach for under a minute need not be found again. Comm loads this when ros.swarm_domain is set. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>radio</transport_id>
      <type>UDPv4</type>
      <non_blocking_send>true</non_blocking_send>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="wifi" is_default_profile="true">
    <rtps>
      <useBuiltinTransports>false</useBuiltinTransports>
      <userTransports>
        <transport_id>radio</transport_id>
      </userTransports>
      <builtin>
        <discovery_config>
          <leaseDuration><sec>60</sec></leaseDuration>
          <!-- Each announcement is 500 bytes to every teammate and ground station, so only the first ones are quick. -->
          <leaseAnnouncement><sec>3</sec><nanosec>0</nanosec></leaseAnnouncement>
          <initialAnnouncements>
            <count>30</count>
            <period><sec>0</sec><nanosec>300000000</nanosec></period>
          </initialAnnouncements>
        </discovery_config>
      </builtin>
    </rtps>
  </participant>
</profiles>
